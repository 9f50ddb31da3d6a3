import { once } from 'node:events';
import http, { type IncomingMessage } from 'node:http';
import https from 'node:https';
import { networkInterfaces } from 'node:os';
import { randomHex } from '../../model/ids';
import { isDeletion, parseSetCookie, type SiteCookie } from './set-cookie';

const MAX_REDIRECTS = 10;
/** CodeIgniter 2 sends its whole cookie again at each write, which can pass Node's limit. */
const MAX_HEADER_SIZE = 2 ** 20;

/** The site's answer to one request. */
export interface Page {
  url: URL;
  status: number;
  /** The cookies that were sent with the request, by name. */
  sent: ReadonlyMap<string, string>;
  /** The last Set-Cookie header of each name, which is the one that a browser keeps. */
  cookies: ReadonlyMap<string, SiteCookie>;
  redirect: URL | undefined;
  hasSentPassword: boolean;
}

/** The session cookie that a new visitor gets, and the page that set it. */
export interface FirstVisit {
  cookie: SiteCookie;
  page: Page;
}

/** The PHP site, as a browser sees it. It remembers every cookie that the site has set. */
export class Site {
  /** It is unique to this run, and fits the 50 characters that the oldest CodeIgniter keeps. */
  readonly userAgent = `Mozilla/5.0 (ci-session check ${randomHex(16)})`;
  /** Every cookie that the site has set, including those that it then replaced. */
  readonly allCookies: SiteCookie[] = [];
  readonly pages: Page[] = [];
  /** The address that the last request came from. */
  localAddress = '127.0.0.1';
  /** How many requests have had no answer yet. */
  unanswered = 0;

  constructor(
    readonly url: URL,
    private readonly signal: AbortSignal,
  ) {}

  /** Opens the URL as a new visitor, and follows redirects on its host until a page sets `cookieName`. */
  async visit(cookieName: string): Promise<Page[]> {
    const jar = new Map<string, string>();
    const pages: Page[] = [];
    let url = this.url;
    for (;;) {
      const page = await this.request(url, new Map(jar));
      pages.push(page);
      for (const cookie of page.cookies.values()) {
        if (isDeletion(cookie)) jar.delete(cookie.name);
        else jar.set(cookie.name, cookie.value);
      }
      if (jar.has(cookieName) || pages.length > MAX_REDIRECTS) return pages;
      if (!page.redirect || !isSameHost(url, page.redirect)) return pages;
      url = page.redirect;
    }
  }

  /** Sends one request, and resolves as soon as the response's headers are there. */
  async request(url: URL, sent: ReadonlyMap<string, string>): Promise<Page> {
    const start = performance.now();
    const response = await this.#send(url, sent);
    const seconds = (performance.now() - start) / 1000;
    this.localAddress = response.socket.localAddress ?? this.localAddress;
    // The body is read and dropped, so that PHP is not interrupted before it saves its session.
    response.on('error', () => {}).resume();

    const date = Date.parse(response.headers.date ?? '') || Date.now();
    const cookies = new Map<string, SiteCookie>();
    for (const header of response.headers['set-cookie'] ?? []) {
      const cookie = parseSetCookie(header, { url, date, seconds });
      cookies.set(cookie.name, cookie);
      if (!isDeletion(cookie)) this.allCookies.push(cookie);
    }
    const status = response.statusCode!;
    const hasSentPassword = this.#authorizationFor(url) !== undefined;
    const page = {
      url,
      status,
      sent,
      cookies,
      redirect: redirectOf(response, url),
      hasSentPassword,
    };
    this.pages.push(page);
    return page;
  }

  /** The addresses under which PHP may see this machine, the likeliest first. */
  likelyAddresses(): string[] {
    const interfaces = Object.values(networkInterfaces()).flatMap((list) => list ?? []);
    const own = interfaces.map(({ address }) => address);
    return [...new Set([this.localAddress, '127.0.0.1', '::1', ...own])];
  }

  /** The password in the given URL is for that host, and never goes from HTTPS to plain HTTP. */
  #authorizationFor(url: URL): string | undefined {
    const { username, password } = this.url;
    if (!isSameHost(this.url, url) || (!username && !password)) return undefined;
    // Unlike decodeURIComponent(), this leaves a % that starts no escape as it is.
    const login = `${username}:${password}`.replace(/%([\da-f]{2})/gi, (_, hex: string) =>
      String.fromCharCode(parseInt(hex, 16)),
    );
    return `Basic ${Buffer.from(login, 'latin1').toString('base64')}`;
  }

  async #send(url: URL, cookies: ReadonlyMap<string, string>): Promise<IncomingMessage> {
    this.signal.throwIfAborted();
    const pairs = [...cookies].map(([name, value]) => `${name}=${value}`);
    const authorization = this.#authorizationFor(url);
    const headers = {
      'User-Agent': this.userAgent,
      Accept: 'text/html,*/*',
      'Cache-Control': 'no-cache',
      ...(pairs.length > 0 && { Cookie: pairs.join('; ') }),
      ...(authorization && { Authorization: authorization }),
    };
    const target = new URL(url);
    target.username = '';
    target.password = '';
    const client = url.protocol === 'https:' ? https : http;
    const request = client.get(target, { headers, agent: false, maxHeaderSize: MAX_HEADER_SIZE });
    request.on('error', () => {});
    this.unanswered++;
    try {
      const [response] = (await once(request, 'response')) as [IncomingMessage];
      return response;
    } catch (error) {
      throw unreachableError(url, error as NodeJS.ErrnoException);
    } finally {
      this.unanswered--;
    }
  }
}

/** A URL without its password and its query, either of which may be secret. */
export function printableUrl({ protocol, host, pathname }: URL): string {
  return `${protocol}//${host}${pathname}`;
}

/** Another port counts as another host, except in the usual redirect from HTTP to HTTPS. */
export function isSameHost(from: URL, to: URL): boolean {
  return from.host === to.host && (to.protocol === from.protocol || to.protocol === 'https:');
}

function redirectOf({ statusCode = 0, headers }: IncomingMessage, url: URL): URL | undefined {
  const isRedirect = statusCode >= 300 && statusCode < 400;
  // CodeIgniter's redirect($uri, 'refresh') sends a Refresh header in place of Location.
  const refresh = /^\s*0\s*;\s*url=(.+)/i.exec(String(headers.refresh))?.[1];
  const given = (isRedirect && headers.location) || refresh;
  // Node gives each byte of a header as one character, which URL would encode as UTF-8 again.
  const target = given?.replace(
    /[\x80-\xff]/g,
    (byte) => `%${byte.charCodeAt(0).toString(16).toUpperCase()}`,
  );
  return target && URL.canParse(target, url.href) ? new URL(target, url) : undefined;
}

function unreachableError(url: URL, { code = 'no reason given' }: NodeJS.ErrnoException): Error {
  const advice = /CERT|SIGNATURE/.test(code)
    ? "Use the host name in the site's certificate. If your own authority signed it, name that " +
      "authority's file in NODE_EXTRA_CA_CERTS."
    : 'Check the URL, and that the site is running.';
  return new Error(`${printableUrl(url)} could not be reached (${code}). ${advice}`);
}
