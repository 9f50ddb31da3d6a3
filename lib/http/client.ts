import type { IncomingHttpHeaders } from 'node:http';
import { isIP } from 'node:net';

/** The part of a request that sessions depend on. Koa's `ctx.request` is one. */
interface RequestFacts {
  readonly headers: IncomingHttpHeaders;
  readonly ip: string;
  readonly method?: string;
  readonly path?: string;
  readonly host?: string;
  readonly secure?: boolean;
}

const PAGES = new Set(['document', 'iframe', 'frame']);
const ASSETS = /^(image|script|style|font|audio|video|track|manifest|\w*worker|\w+worklet)$/;

/** What a request tells us about who sent it, and why. Each answer is worked out on demand. */
export class Client {
  readonly #headers: IncomingHttpHeaders;

  constructor(private readonly request: RequestFacts) {
    this.#headers = request.headers;
  }

  address(): string {
    const address = this.request.ip.replace(/^::ffff:(?=[\d.]+$)|%.*/gi, '');
    return isIP(address) ? address : '0.0.0.0';
  }

  agent(): string {
    return (this.#headers['user-agent'] ?? '').slice(0, 120);
  }

  cookieHeader(): string | undefined {
    return this.#headers.cookie;
  }

  isSecure(): boolean {
    return this.request.secure === true;
  }

  isBackgroundRequest(): boolean {
    const destination = this.#header('sec-fetch-dest');
    return (
      this.#header('x-requested-with').toLowerCase() === 'xmlhttprequest' ||
      (destination !== '' && !PAGES.has(destination))
    );
  }

  /** False for what a browser asks for on its own, which could not show a message. */
  agesFlashdata(): boolean {
    if (this.request.method === 'OPTIONS' || this.request.path === '/favicon.ico') return false;
    if (this.#header('sec-purpose').includes('prefetch')) return false;
    const destination = this.#header('sec-fetch-dest');
    // Over plain HTTP, browsers send no Sec-Fetch headers.
    return destination
      ? !ASSETS.test(destination)
      : !/^(image\/|text\/css)/.test(this.#header('accept'));
  }

  /** Whether SameSite may have kept the browser from sending a cookie that it has. */
  mayWithholdCookie(sameSite: string): boolean {
    const site = this.#header('sec-fetch-site');
    if (site ? site !== 'cross-site' : !this.#hasForeignOrigin()) return false;
    const { method } = this.request;
    const isLink = (method === 'GET' || method === 'HEAD') && !this.isBackgroundRequest();
    return !isLink || sameSite === 'Strict';
  }

  #hasForeignOrigin(): boolean {
    const { origin } = this.#headers;
    return origin !== undefined && !origin.endsWith(`://${this.request.host}`);
  }

  #header(name: string): string {
    return String(this.#headers[name] ?? '');
  }
}
