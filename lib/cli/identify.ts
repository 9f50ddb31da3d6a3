import type { LegacyFormatName, Settings } from '../config/settings';
import { LegacyFormat } from '../formats/ci2/format';
import { urlDecode } from '../formats/php/url';
import { Envelope } from '../formats/native/envelope';
import type { OpenedCookie } from '../formats/format';
import { NativeFormat } from '../formats/native/format';
import type { PastedCookie } from './pasted-cookies';

export interface IdentifiedCookie extends PastedCookie {
  format: 'native' | LegacyFormatName;
  isEncrypted: boolean;
  /** Undefined when no key opens it. */
  opened?: { cookie: OpenedCookie; keyIndex: number; clockOffset: number };
}

/** The likeliest session cookie: one that opens if any does, and one with our name before others. */
export function identify(pasted: PastedCookie[], settings: Settings): IdentifiedCookie | undefined {
  const rank = ({ opened, name }: IdentifiedCookie): number =>
    (opened ? 2 : 0) + (name === settings.cookieName ? 1 : 0);
  return pasted
    .flatMap((cookie) => recognize(cookie) ?? [])
    .map((cookie) => ({ ...cookie, opened: open(cookie, settings) }))
    .sort((a, b) => rank(b) - rank(a))[0];
}

/** The format, by the shape alone. */
function recognize(cookie: PastedCookie): IdentifiedCookie | undefined {
  if (Envelope.isWellFormed(cookie.value)) {
    return { ...cookie, format: 'native', isEncrypted: Envelope.isEncrypted(cookie.value) };
  }
  const text = urlDecode(cookie.value);
  const mac = /^a:\d+:\{.*\}([\da-f]{32}|[\da-f]{40})$/s.exec(text)?.[1];
  if (mac) return { ...cookie, format: mac.length === 40 ? 'ci2.2' : 'ci2.1', isEncrypted: false };
  const isBlocks = (base64: string): boolean =>
    /^[A-Za-z\d+/]{86,}={0,2}$/.test(base64) && Buffer.byteLength(base64, 'base64') % 32 === 0;
  if (/[\da-f]{40}$/.test(text) && isBlocks(text.slice(0, -40))) {
    return { ...cookie, format: 'ci2.2', isEncrypted: true };
  }
  return isBlocks(text) ? { ...cookie, format: 'ci2.1', isEncrypted: true } : undefined;
}

function open(
  { name, value, format, isEncrypted }: IdentifiedCookie,
  settings: Settings,
): IdentifiedCookie['opened'] {
  for (const [keyIndex, key] of settings.keys.entries()) {
    const cookieName = name ?? settings.cookieName;
    const trial = { ...settings, keys: [key], cookieName, sess_encrypt_cookie: isEncrypted };
    const legacy =
      format === 'native' ? undefined : new LegacyFormat(format, trial, { serverSide: false });
    const cookie = (legacy ?? new NativeFormat(trial)).openCookie(value);
    if (typeof cookie === 'string') continue;
    return { cookie, keyIndex, clockOffset: legacy?.clockOffset() ?? 0 };
  }
  return undefined;
}
