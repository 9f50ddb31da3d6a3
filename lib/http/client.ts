import type { IncomingHttpHeaders } from 'node:http';
import { isIP } from 'node:net';

/** The part of a request that sessions depend on. Koa's `ctx.request` is one. */
interface RequestFacts {
  readonly headers: IncomingHttpHeaders;
  readonly ip: string;
  readonly method?: string;
  readonly path?: string;
  readonly originalUrl?: string;
  readonly host?: string;
  readonly secure?: boolean;
  readonly app?: { readonly proxy: boolean };
}

/** What CodeIgniter stores for a client whose address is not known. */
export const NO_ADDRESS = '0.0.0.0';

// Values of the Sec-Fetch-Dest header.
const PAGES = new Set(['document', 'iframe', 'frame']);
const ASSETS = /^(image|script|style|font|audio|video|track|manifest|\w*worker|\w+worklet)$/;
/** The headers in which browsers mark a prefetch. */
const PURPOSES = ['sec-purpose', 'x-sec-purpose', 'purpose', 'x-moz'];
/** An address with its port, as some proxies write it: `203.0.113.5:50001`, `[2001:db8::1]:443`. */
const WITH_PORT = /^\[(.*)\](?::\d+)?$|^((?:::ffff:)?[\d.]+):\d+$/i;

/** What a request tells us about who sent it, and why. Each answer is worked out on demand. */
export class Client {
  readonly #request: RequestFacts;
  readonly #headers: IncomingHttpHeaders;

  constructor(request: RequestFacts) {
    this.#request = request;
    this.#headers = request.headers;
  }

  /** The IP address, with no port, zone or IPv4-in-IPv6 prefix. */
  address(): string {
    const { ip } = this.#request;
    const address = ip.includes(':')
      ? ip.replace(WITH_PORT, '$1$2').replace(/^::ffff:(?=[\d.]+$)|%.*/gi, '')
      : ip;
    return isIP(address) ? address : NO_ADDRESS;
  }

  /** Whether the client has a session's address. Release 1.0 stored one with a port as none. */
  isAt(stored: string): boolean {
    return stored === this.address() || (stored === NO_ADDRESS && WITH_PORT.test(this.#request.ip));
  }

  /** Whether the request says that a proxy passed it on, and `address()` takes no notice of that. */
  hasIgnoredProxy(): boolean {
    return !this.#request.app?.proxy && this.#headers['x-forwarded-for'] !== undefined;
  }

  /** As much of the User-Agent header as CodeIgniter keeps. */
  agent(): string {
    return (this.#headers['user-agent'] ?? '').slice(0, 120);
  }

  cookieHeader(): string | undefined {
    return this.#headers.cookie;
  }

  isSecure(): boolean {
    return this.#request.secure === true;
  }

  /** Whether a browser would send a cookie with this domain and path. An empty domain is this host. */
  isWithin(cookieDomain: string, cookiePath: string): boolean {
    const { host = '', originalUrl = '/' } = this.#request;
    const domain = cookieDomain.replace(/^\./, '').toLowerCase();
    const isInDomain =
      !domain || `.${host.replace(/:\d+$/, '').toLowerCase()}`.endsWith(`.${domain}`);
    return (
      isInDomain && `${originalUrl.split('?')[0]}/`.startsWith(cookiePath.replace(/\/?$/, '/'))
    );
  }

  /**
   * Whether this is an asset that may come with no cookie although the user has a session: the
   * favicon, which is fetched alongside the first page, or one outside the cookie's path.
   */
  isStrayAsset(cookiePath: string): boolean {
    if (this.#request.originalUrl === '/favicon.ico') return true;
    return cookiePath !== '/' && !this.isWithin('', cookiePath) && !this.agesFlashdata();
  }

  isAjax(): boolean {
    return this.#header('x-requested-with').toLowerCase() === 'xmlhttprequest';
  }

  /** Whether a script or the browser sent this, and the user is not opening a page. */
  isBackgroundRequest(): boolean {
    if (this.isAjax()) return true;
    const destination = this.#header('sec-fetch-dest');
    // A page that passes through a service worker loses its destination, and keeps its mode.
    const isPage = PAGES.has(destination) || this.#header('sec-fetch-mode') === 'navigate';
    return destination !== '' && !isPage;
  }

  isPrefetch(): boolean {
    return PURPOSES.some((name) => this.#header(name).includes('prefetch'));
  }

  /** Whether this request uses up flashdata. Assets and prefetches do not: they show no message. */
  agesFlashdata(): boolean {
    const { method, path } = this.#request;
    if (method === 'OPTIONS' || path === '/favicon.ico' || this.isPrefetch()) return false;
    const destination = this.#header('sec-fetch-dest');
    if (destination !== '' && destination !== 'empty') return !ASSETS.test(destination);
    // Plain HTTP has no Sec-Fetch headers, and a service worker makes every destination empty.
    const mode = this.#header('sec-fetch-mode');
    const accept = this.#header('accept');
    if (mode === 'navigate') return true;
    if (mode === 'no-cors' && method === 'GET' && accept === '*/*') return false;
    return !/^(image\/|audio\/|video\/|text\/css)/.test(accept);
  }

  /** Whether SameSite may have kept the browser from sending a cookie that it has. */
  mayWithholdCookie(sameSite: string): boolean {
    const site = this.#header('sec-fetch-site');
    if (site ? site !== 'cross-site' : !this.#comesFromElsewhere()) return false;
    const { method } = this.#request;
    const isLink = (method === 'GET' || method === 'HEAD') && !this.isBackgroundRequest();
    return !isLink || sameSite === 'Strict';
  }

  #comesFromElsewhere(): boolean {
    const source = this.#headers.origin ?? this.#headers.referer;
    return source !== undefined && source.split('/')[2] !== this.#request.host;
  }

  #header(name: string): string {
    return String(this.#headers[name] ?? '');
  }
}
