import type { ServerResponse } from 'node:http';
import type { Settings } from '../config/settings';
import type { Client } from './client';

/** Browsers drop a cookie whose name and value are longer. */
export const MAX_COOKIE_SIZE = 4096;

/** How many cookies of one name are tried. Each may cost a read of the store. */
const MAX_VALUES = 5;

export function cookieSize(name: string, value: string): number {
  return name.length + 1 + value.length;
}

/** The values under one name. A browser sends several when their domains or paths differ. */
export function cookieValues(header: string | undefined, name: string): string[] {
  const values: string[] = [];
  if (header === undefined) return values;
  let start = 0;
  while (start < header.length && values.length < MAX_VALUES) {
    const semicolon = header.indexOf(';', start);
    const end = semicolon < 0 ? header.length : semicolon;
    const pair = header.slice(start, end);
    start = end + 1;
    const equals = pair.indexOf('=');
    if (equals < 0 || pair.slice(0, equals).trim() !== name) continue;
    const value = pair.slice(equals + 1).trim();
    values.push(value.startsWith('"') && value.endsWith('"') ? value.slice(1, -1) : value);
  }
  return values;
}

/** A Set-Cookie header. With no `maxAge`, the cookie lasts until the browser closes. */
export function setCookieLine(
  settings: Settings,
  client: Client,
  value: string,
  maxAge: number | undefined,
): string {
  return cookieLine(settings, client, value, maxAge === undefined ? '' : `; Max-Age=${maxAge}`);
}

/** A Set-Cookie header that deletes the cookie. */
export function expiredCookieLine(settings: Settings, client: Client): string {
  return cookieLine(settings, client, '', '; Max-Age=0; Expires=Thu, 01 Jan 1970 00:00:00 GMT');
}

function cookieLine(settings: Settings, client: Client, value: string, lifetime: string): string {
  const isSecure = settings.cookie_secure === 'auto' ? client.isSecure() : settings.cookie_secure;
  let line = `${settings.cookieName}=${value}`;
  if (settings.cookie_path) line += `; Path=${settings.cookie_path}`;
  if (settings.cookie_domain) line += `; Domain=${settings.cookie_domain}`;
  line += lifetime;
  if (settings.cookie_httponly) line += '; HttpOnly';
  if (isSecure) line += '; Secure';
  if (settings.cookie_partitioned) line += '; Partitioned';
  return `${line}; SameSite=${settings.cookie_samesite}`;
}

/** Whether the response sets a cookie of this name, in a header that is not one of `ours`. */
export function hasRivalCookie(res: ServerResponse, name: string, ours?: string[]): boolean {
  const header = res.getHeader('set-cookie');
  if (header === undefined) return false;
  for (const line of toLines(header)) {
    if (!ours?.includes(line) && String(line).trimStart().startsWith(`${name}=`)) return true;
  }
  return false;
}

/** Adds `lines` to the response, in place of those that we added before. Other cookies stay. */
export function putSetCookie(res: ServerResponse, lines: string[], previous?: string[]): void {
  const header = res.getHeader('set-cookie');
  if (header === undefined) {
    if (lines.length > 0) res.setHeader('Set-Cookie', lines.slice());
    return;
  }
  const present = toLines(header);
  if (lines === previous && lines.every((line) => present.includes(line))) return;
  const others = present.filter((line) => !previous?.includes(line));
  if (others.length + lines.length > 0) res.setHeader('Set-Cookie', [...others, ...lines]);
  else res.removeHeader('Set-Cookie');
}

function toLines(header: string | number | string[]): string[] {
  return Array.isArray(header) ? header : [String(header)];
}
