import { STATUS_CODES, type ServerResponse } from 'node:http';
import type { Settings } from '../config/settings';
import { SessionError } from '../errors';
import type { Lifecycle } from '../lifecycle';
import { forbidSharing } from './caching';
import { putSetCookie, setCookieLine } from './cookies';
import { afterEachHeader, beforeHead } from './head';

/**
 * Gets a session's cookie onto a response, whoever sends it. Koa clears the headers after an error
 * and some routes write to `res` themselves, so this hooks into the response itself.
 */
export class SessionResponse {
  /** Set once the route's own `res.end()` is being held back for a save. It never rejects. */
  heldEnd: Promise<void> | undefined;
  readonly #res: ServerResponse;
  readonly #life: Lifecycle;
  readonly #settings: Settings;
  #value: string | undefined;
  #line: string | undefined;

  constructor(res: ServerResponse, life: Lifecycle, settings: Settings, onSent: () => void) {
    this.#res = res;
    this.#life = life;
    this.#settings = settings;
    if (res.headersSent) life.noteHeadersSent();
    beforeHead(res, (isLast) => {
      life.beforeHeaders();
      this.putCookie();
      if (this.#line !== undefined) {
        forbidSharing(res);
        if (!isLast) afterEachHeader(res, () => forbidSharing(res));
      }
      onSent();
    });
    const end = res.end.bind(res) as (...args: unknown[]) => ServerResponse;
    const endWhenSaved = (...args: unknown[]): ServerResponse =>
      life.isPending ? this.#commitThen(end, args) : end(...args);
    // V8 puts a function that is written straight into a property in its old heap, from where it
    // would keep the whole request alive through every minor collection.
    res.end = endWhenSaved;
  }

  putCookie(): void {
    const value = this.#life.cookie;
    if (value === undefined || this.#res.headersSent) return;
    const previous = this.#line;
    if (value !== this.#value) {
      this.#value = value;
      this.#line = setCookieLine(this.#settings, value, this.#life.client.isSecure());
    }
    putSetCookie(this.#res, this.#line!, previous);
  }

  /** A route is ending the response itself. The browser must not act on it before it is saved. */
  #commitThen(end: (...args: unknown[]) => void, args: unknown[]): ServerResponse {
    const res = this.#res;
    let saving: Promise<void> | void;
    try {
      saving = this.#life.commit();
    } catch (error) {
      this.#fail(end, error);
      return res;
    }
    if (!saving) {
      end(...args);
      return res;
    }
    // Frameworks look at this to see whether a page has answered.
    Object.defineProperty(res, 'headersSent', { value: true, configurable: true });
    this.heldEnd = saving
      .finally(() => Reflect.deleteProperty(res, 'headersSent'))
      .then(() => end(...args))
      .catch((error: unknown) => this.#fail(end, error));
    return res;
  }

  #fail(end: (...args: unknown[]) => void, error: unknown): void {
    const res = this.#res;
    const status = error instanceof SessionError ? error.status : 500;
    this.#life.report(error);
    if (!res.headersSent) {
      for (const name of res.getHeaderNames()) res.removeHeader(name);
      res.statusCode = status;
      res.statusMessage = '';
      res.setHeader('Content-Type', 'text/plain; charset=utf-8');
      end(STATUS_CODES[status]);
    } else {
      // The status says success and is past changing, so the response must not complete.
      res.destroy();
    }
  }
}
