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
}

export const NO_ADDRESS = '0.0.0.0';

const PAGES = new Set(['document', 'iframe', 'frame']);
const ASSETS = /^(image|script|style|font|audio|video|track|manifest|\w*worker|\w+worklet)$/;
const PURPOSES = ['sec-purpose', 'x-sec-purpose', 'purpose', 'x-moz'];
/** As some proxies write it: `203.0.113.5:50001`, `[2001:db8::1]:443`. */
const WITH_PORT = /^\[(.*)\](?::\d+)?$|^((?:::ffff:)?[\d.]+):\d+$/i;

/** What a request tells us about who sent it, and why. Each answer is worked out on demand. */
export class Client {
  readonly #request: RequestFacts;
  readonly #headers: IncomingHttpHeaders;

  constructor(request: RequestFacts) {
    this.#request = request;
    this.#headers = request.headers;
  }

  address(): string {
    const { ip } = this.#request;
    const address = ip.includes(':')
      ? ip.replace(WITH_PORT, '$1$2').replace(/^::ffff:(?=[\d.]+$)|%.*/gi, '')
      : ip;
    return isIP(address) ? address : NO_ADDRESS;
  }

  /** Version 1.0 stored an address with a port as no address, and those sessions still count. */
  isAt(stored: string): boolean {
    return stored === this.address() || (stored === NO_ADDRESS && WITH_PORT.test(this.#request.ip));
  }

  agent(): string {
    return (this.#headers['user-agent'] ?? '').slice(0, 120);
  }

  cookieHeader(): string | undefined {
    return this.#headers.cookie;
  }

  isSecure(): boolean {
    return this.#request.secure === true;
  }

  /** Whether a cookie with this domain and path would have come along. No domain is this host. */
  isWithin(cookieDomain: string, cookiePath: string): boolean {
    const { host = '', originalUrl = '/' } = this.#request;
    const domain = cookieDomain.replace(/^\./, '').toLowerCase();
    const isInDomain =
      !domain || `.${host.replace(/:\d+$/, '').toLowerCase()}`.endsWith(`.${domain}`);
    return (
      isInDomain && `${originalUrl.split('?')[0]}/`.startsWith(cookiePath.replace(/\/?$/, '/'))
    );
  }

  /** The favicon, which races with any page, or an asset that the cookie's path leaves out. */
  isStrayAsset(cookiePath: string): boolean {
    if (this.#request.originalUrl === '/favicon.ico') return true;
    return cookiePath !== '/' && !this.isWithin('', cookiePath) && !this.agesFlashdata();
  }

  isAjax(): boolean {
    return this.#header('x-requested-with').toLowerCase() === 'xmlhttprequest';
  }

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

  /** False for what a browser asks for on its own, which could not show a message. */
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
