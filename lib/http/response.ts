import { STATUS_CODES, type ServerResponse } from 'node:http';
import { SessionError } from '../model/errors';
import type { NowOrLater } from '../model/now-or-later';
import { forbidSharing } from './caching';
import { putSetCookie } from './cookies';
import { afterEachHeader, beforeHead } from './head';

/** What a response asks of the session whose cookie it carries. */
export interface Committer {
  /** The Set-Cookie headers, if the browser needs any. */
  readonly cookieLines: string[] | undefined;
  readonly isPending: boolean;
  /** For a response that has none. */
  readonly cacheControl: string | undefined;
  commit(): NowOrLater<void>;
  beforeHeaders(): void;
  report(error: unknown): void;
}

/**
 * Gets a session's cookie onto a response, whoever sends it. Koa clears the headers after an error
 * and some routes write to `res` themselves, so this hooks into the response itself.
 */
export class SessionResponse {
  /** Set once the route's own `res.end()` is being held back for a save. It never rejects. */
  heldEnd: Promise<void> | undefined;
  #lines: string[] | undefined;

  constructor(
    private readonly res: ServerResponse,
    private readonly session: Committer,
  ) {
    if (res.headersSent) session.beforeHeaders();
    beforeHead(res, (isLast) => {
      session.beforeHeaders();
      this.putCookie();
      const { cacheControl } = session;
      if (cacheControl && !res.hasHeader('cache-control'))
        res.setHeader('Cache-Control', cacheControl);
      if (this.#lines !== undefined) {
        forbidSharing(res);
        if (!isLast) afterEachHeader(res, () => forbidSharing(res));
      }
    });
    const end = res.end.bind(res) as (...args: unknown[]) => ServerResponse;
    const endWhenSaved = (...args: unknown[]): ServerResponse =>
      session.isPending ? this.#commitThen(end, args) : end(...args);
    // V8 puts a function that is written straight into a property in its old heap, from where it
    // would keep the whole request alive through every minor collection.
    res.end = endWhenSaved;
  }

  putCookie(): void {
    const lines = this.session.cookieLines;
    if (lines === undefined || this.res.headersSent) return;
    putSetCookie(this.res, lines, this.#lines);
    this.#lines = lines;
  }

  /** A route is ending the response itself. The browser must not act on it before it is saved. */
  #commitThen(end: (...args: unknown[]) => void, args: unknown[]): ServerResponse {
    const res = this.res;
    let saving: Promise<void> | void;
    try {
      saving = this.session.commit();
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
    const res = this.res;
    const status = error instanceof SessionError ? error.status : 500;
    this.session.report(error);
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
