import { isUtf8 } from 'node:buffer';
import type { Medium } from '../format';

// The ways in which CodeIgniter loses an item. Each answer names the cause and the way out.

/** What CodeIgniter removes from a plain cookie before it checks the MAC. */
// eslint-disable-next-line no-control-regex
const CLEANED = /[\x00-\x08\x0b-\x1f\x7f]|%0[0-8bcef]|%1[0-9a-f]/;

/** `bytes` is one serialized item. */
export function byteLoss(bytes: string, medium: Medium, isEncrypted: boolean): string | undefined {
  if (bytes.includes('\\')) {
    return (
      'CodeIgniter loses every item over a backslash byte in a key or a nested string. ' +
      'Store that text as an item of its own, or encode it.'
    );
  }
  if (medium.serverSide) return connectionLoss(bytes, medium.connectionCharset ?? 'utf8');
  if (isEncrypted || !CLEANED.test(bytes)) return undefined;
  return (
    'CodeIgniter drops a plain cookie that holds a carriage return, another control character, ' +
    'or a text like %1f. Remove it, or turn on sess_encrypt_cookie on both sides.'
  );
}

function connectionLoss(bytes: string, charset: string): string | undefined {
  if (!charset.startsWith('utf8') || !/[\x80-\xff]/.test(bytes)) return undefined;
  const isTooWide = charset !== 'utf8mb4' && /[\xf0-\xff]/.test(bytes);
  if (!isTooWide && isUtf8(Buffer.from(bytes, 'latin1'))) return undefined;
  return (
    `PHP's ${charset} database connection cannot carry it (emoji need utf8mb4). Encode it or, ` +
    "if PHP's char_set is another, give that as the charset of the database setting."
  );
}
