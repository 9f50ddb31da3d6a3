// Tells a cookie's format from its shape, and tries each key on it, whatever sess_format says.
import type { LegacyFormatName, Settings } from '../config/settings';
import { LegacyFormat } from '../formats/ci2/format';
import type { OpenedCookie } from '../formats/format';
import { Envelope } from '../formats/native/envelope';
import { NativeFormat } from '../formats/native/format';
import { urlDecode } from '../formats/php/url';
import type { PastedCookie } from './pasted-cookies';

export interface CookieShape {
  format: 'native' | LegacyFormatName;
  isEncrypted: boolean;
}

export interface IdentifiedCookie extends PastedCookie, CookieShape {
  /** What is in the cookie, and which key opened it. It is undefined if no key does. */
  opened?: { cookie: OpenedCookie; keyIndex: number; clockOffset: number };
}

/** A serialized array, followed by 2.1's MD5 or 2.2's HMAC-SHA-1. */
const PLAIN_CI2 = /^a:\d+:\{.*\}([\da-f]{32}|[\da-f]{40})$/s;
const SHA1_LENGTH = 40;

/** The likeliest session cookie: one that opens if any does, and one with our name before others. */
export function identify(pasted: PastedCookie[], settings: Settings): IdentifiedCookie | undefined {
  const identified: IdentifiedCookie[] = [];
  for (const cookie of pasted) {
    const shape = shapeOf(cookie.value);
    if (!shape) continue;
    const opened = tryKeys(cookie, shape, settings);
    identified.push({ ...cookie, ...shape, opened });
  }
  const score = ({ opened, name }: IdentifiedCookie): number =>
    (opened ? 2 : 0) + (name === settings.cookieName ? 1 : 0);
  identified.sort((a, b) => score(b) - score(a));
  return identified[0];
}

/** The format that a value looks like. This needs no key, and so proves nothing. */
export function shapeOf(value: string): CookieShape | undefined {
  if (Envelope.isWellFormed(value)) {
    return { format: 'native', isEncrypted: Envelope.isEncrypted(value) };
  }
  const text = urlDecode(value);
  const signature = PLAIN_CI2.exec(text)?.[1];
  if (signature) {
    return { format: signature.length === SHA1_LENGTH ? 'ci2.2' : 'ci2.1', isEncrypted: false };
  }
  const endsInSha1 = /[\da-f]{40}$/.test(text);
  if (endsInSha1 && isCipherText(text.slice(0, -SHA1_LENGTH))) {
    return { format: 'ci2.2', isEncrypted: true };
  }
  return isCipherText(text) ? { format: 'ci2.1', isEncrypted: true } : undefined;
}

/** Whether this is the base64 of two or more blocks of CodeIgniter 2's cipher. */
function isCipherText(text: string): boolean {
  return /^[A-Za-z\d+/]{86,}={0,2}$/.test(text) && Buffer.byteLength(text, 'base64') % 32 === 0;
}

function tryKeys(
  { name, value }: PastedCookie,
  { format, isEncrypted }: CookieShape,
  settings: Settings,
): IdentifiedCookie['opened'] {
  const cookieName = name ?? settings.cookieName;
  for (const [keyIndex, key] of settings.keys.entries()) {
    const withOneKey = { ...settings, keys: [key], cookieName, sess_encrypt_cookie: isEncrypted };
    const reader =
      format === 'native'
        ? new NativeFormat(withOneKey)
        : new LegacyFormat(format, withOneKey, { serverSide: false });
    const cookie = reader.openCookie(value);
    if (cookie === 'malformed' || cookie === 'signature') continue;
    const clockOffset = reader instanceof LegacyFormat ? reader.clockOffset() : 0;
    return { cookie, keyIndex, clockOffset };
  }
  return undefined;
}
