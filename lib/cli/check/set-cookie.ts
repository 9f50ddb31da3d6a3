/** One Set-Cookie header of the site. */
export interface SiteCookie {
  name: string;
  value: string;
  /** Its lifetime in seconds. It is undefined if the cookie lasts until the browser closes. */
  lifetime: number | undefined;
  /** How many seconds `lifetime` may fall short of PHP's setting, since time passes in a request. */
  lifetimeError: number;
  /** In lower case, with no leading dot. It is empty for a cookie of one host. */
  domain: string;
  path: string;
  /** False if the header names no path, so that `path` comes from the page's URL. */
  hasPath: boolean;
  sameSite: 'Lax' | 'Strict' | 'None' | undefined;
  isSecure: boolean;
  isHttpOnly: boolean;
  isPartitioned: boolean;
}

/** What the meaning of a Set-Cookie header depends on. */
interface ResponseInfo {
  url: URL;
  /** The server's time, in milliseconds. */
  date: number;
  /** How long the response took to come. */
  seconds: number;
}

const SAME_SITE = ['Lax', 'Strict', 'None'] as const;

export function parseSetCookie(header: string, response: ResponseInfo): SiteCookie {
  const [first = '', ...rest] = header.split(';');
  const [name, value] = splitPair(first);
  const attributes = new Map<string, string>();
  for (const part of rest) {
    const [key, text] = splitPair(part);
    attributes.set(key.toLowerCase(), text);
  }
  const path = attributes.get('path');
  const sameSite = attributes.get('samesite')?.toLowerCase();
  return {
    name,
    value,
    ...readLifetime(attributes, response),
    domain: normalizeDomain(attributes.get('domain') ?? ''),
    path: path?.startsWith('/') ? path : defaultPath(response.url),
    hasPath: path?.startsWith('/') === true,
    sameSite: SAME_SITE.find((known) => known.toLowerCase() === sameSite),
    isSecure: attributes.has('secure'),
    isHttpOnly: attributes.has('httponly'),
    isPartitioned: attributes.has('partitioned'),
  };
}

/** Whether this header tells the browser to drop the cookie. */
export function isDeletion({ value, lifetime }: SiteCookie): boolean {
  return value === '' || value === 'deleted' || (lifetime !== undefined && lifetime <= 0);
}

export function normalizeDomain(domain: string): string {
  return domain.replace(/^\./, '').toLowerCase();
}

function readLifetime(
  attributes: Map<string, string>,
  response: ResponseInfo,
): Pick<SiteCookie, 'lifetime' | 'lifetimeError'> {
  const maxAge = attributes.get('max-age') ?? '';
  const lifetimeError = Math.ceil(response.seconds);
  if (/^-?\d+$/.test(maxAge)) return { lifetime: Number(maxAge), lifetimeError };
  // PHP before 5.5 sends only Expires.
  const expires = Date.parse(attributes.get('expires') ?? '');
  if (Number.isNaN(expires)) return { lifetime: undefined, lifetimeError: 0 };
  return { lifetime: Math.floor((expires - response.date) / 1000), lifetimeError };
}

/** A browser gives a cookie with no path the folder of the page that set it. */
function defaultPath({ pathname }: URL): string {
  return pathname.slice(0, pathname.lastIndexOf('/')) || '/';
}

function splitPair(text: string): [name: string, value: string] {
  const [name = '', ...value] = text.split('=');
  return [name.trim(), value.join('=').trim()];
}
