import type { ServerResponse } from 'node:http';
import type { Settings } from '../config/settings';
import type { Client } from './client';

/** Browsers drop a cookie whose name and value are longer. */
export const MAX_COOKIE_SIZE = 4096;

const MAX_CANDIDATES = 5;

export function cookieSize(name: string, value: string): number {
  return name.length + 1 + value.length;
}

/** The values under one name. A browser sends several when their domains or paths differ. */
export function cookieValues(header: string | undefined, name: string): string[] {
  const values: string[] = [];
  if (header === undefined) return values;
  for (
    let start = 0, end;
    start < header.length && values.length < MAX_CANDIDATES;
    start = end + 1
  ) {
    end = header.indexOf(';', start);
    if (end < 0) end = header.length;
    const pair = header.slice(start, end);
    const equals = pair.indexOf('=');
    if (equals < 0 || pair.slice(0, equals).trim() !== name) continue;
    const value = pair.slice(equals + 1).trim();
    values.push(value.startsWith('"') && value.endsWith('"') ? value.slice(1, -1) : value);
  }
  return values;
}

/** A Set-Cookie header. The empty value expires the cookie. */
export function setCookieLine(settings: Settings, value: string, client: Client): string {
  let line = `${settings.cookieName}=${value}; Path=${settings.cookie_path}`;
  if (settings.cookie_domain) line += `; Domain=${settings.cookie_domain}`;
  if (value === '') line += '; Max-Age=0; Expires=Thu, 01 Jan 1970 00:00:00 GMT';
  else if (!settings.sess_expire_on_close) line += `; Max-Age=${settings.sess_expiration}`;
  if (settings.cookie_httponly) line += '; HttpOnly';
  if (settings.cookie_secure === 'auto' ? client.isSecure() : settings.cookie_secure)
    line += '; Secure';
  if (settings.cookie_partitioned) line += '; Partitioned';
  return `${line}; SameSite=${settings.cookie_samesite}`;
}

/** Adds `lines` to the response, in place of those that we added before. Other cookies stay. */
export function putSetCookie(res: ServerResponse, lines: string[], previous: string[] = []): void {
  const present = res.getHeader('set-cookie');
  if (present === undefined && lines.length > 0)
    return void res.setHeader('Set-Cookie', [...lines]);
  const all = [present ?? []].flat().map(String);
  if (lines === previous && lines.every((line) => all.includes(line))) return;
  const next = [...all.filter((other) => !previous.includes(other)), ...lines];
  if (next.length > 0) res.setHeader('Set-Cookie', next);
  else res.removeHeader('Set-Cookie');
}
