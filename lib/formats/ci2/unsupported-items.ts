// Some bytes make CodeIgniter 2 lose an item or the whole session. This file finds them when an item
// is set, so that the app gets an error instead.
import { isUtf8 } from 'node:buffer';
import type { StorageInfo } from '../format';

/** CodeIgniter removes these from an unencrypted cookie, whose signature then no longer matches. */
// eslint-disable-next-line no-control-regex
const STRIPPED_FROM_COOKIE = /[\x00-\x08\x0b-\x1f\x7f]|%0[0-8bcef]|%1[0-9a-f]/;

/** Why CodeIgniter would lose the serialized item `bytes`, and the fix. Undefined means it is safe. */
export function whyUnsupported(
  bytes: string,
  storage: StorageInfo,
  isEncrypted: boolean,
): string | undefined {
  if (bytes.includes('\\')) {
    return (
      'CodeIgniter loses every item over a backslash byte in a key or a nested string. ' +
      'Store that text as an item of its own, or encode it.'
    );
  }
  if (storage.refusesNul && bytes.includes('\0')) {
    return "CodeIgniter 2 stores it in a text column, and this database's text cannot hold a NUL. Encode it.";
  }
  if (storage.serverSide) {
    return whyConnectionCannotCarry(bytes, storage.connectionCharset ?? 'utf8');
  }
  if (isEncrypted || !STRIPPED_FROM_COOKIE.test(bytes)) return undefined;
  return (
    'CodeIgniter drops a plain cookie that holds a carriage return, another control character, ' +
    'or a text like %1f. Remove it, or turn on sess_encrypt_cookie on both sides.'
  );
}

function whyConnectionCannotCarry(bytes: string, charset: string): string | undefined {
  if (!charset.startsWith('utf8') || !/[\x80-\xff]/.test(bytes)) return undefined;
  // MySQL's utf8 has no four-byte characters. Those start with a byte of 0xf0 or more.
  const isTooWide = charset !== 'utf8mb4' && /[\xf0-\xff]/.test(bytes);
  if (!isTooWide && isUtf8(Buffer.from(bytes, 'latin1'))) return undefined;
  return (
    `PHP's ${charset} database connection cannot carry it (emoji need utf8mb4). Encode it or, ` +
    "if PHP's char_set is another, give that as the charset of the database setting."
  );
}
