import { STATUS_CODES, type ServerResponse } from 'node:http';
import { SessionError } from '../model/errors';
import type { MaybePromise } from '../model/maybe-promise';
import { hasRivalCookie, putSetCookie } from './cookies';
import { afterEachHeader, beforeWriteHead, whileOutputWaits } from './head';

/** What a response needs from the session whose cookie it carries. */
export interface ResponseSession {
  readonly cookieName: string;
  /** The Set-Cookie headers, if the browser needs any. */
  readonly cookieLines: string[] | undefined;
  /** Whether the cookie is one that another request could make out of date. */
  readonly hasRenewal: boolean;
  /** Whether that may have happened by now. A commit finds out. */
  readonly needsRecheck: boolean;
  /** The Cache-Control value to send if the route did not set one. */
  readonly defaultCacheControl: string | undefined;
  /**
   * Says that the response has another cookie of our name, as when the route is a proxy to PHP.
   * Ours would replace it, so ours is sent only if the route has written to the session.
   */
  noteRivalCookie(): void;
  /** Saves whatever is unsaved. It throws only what should fail the response. */
  commit(): MaybePromise<void>;
  /** A commit for when the response is past changing. It reports a failure, and never rejects. */
  commitOrReport(): Promise<void>;
  /** The headers are leaving and cannot wait, so `cookieLines` must be final after this call. */
  beforeHeaders(): void;
  reportError(error: unknown): void;
}

type End = (...args: unknown[]) => ServerResponse;

/**
 * Gets a session's cookie onto a response, whoever sends that response. As a rule Koa does, after
 * the middleware has called `commit()`. But Koa clears the headers after an error, and some routes
 * write to `res` themselves. So three methods of the response are wrapped:
 *
 * - `writeHead()` adds the cookie. Node calls it for every response.
 * - `end()` waits for the commit, so the browser cannot act on a response before it is saved.
 * - `write()` waits while a renewal cookie is checked again: see request/outgoing-cookie.ts.
 */
export class SessionResponse {
  /** The Set-Cookie headers that we have put on the response so far. */
  #lines: string[] | undefined;
  /** Set once the route's own `res.end()` is waiting for a commit. It never rejects. */
  #waitingEnd: Promise<void> | undefined;
  /** Set while the first `res.write()` calls are waiting for the store. It never rejects. */
  #waitingWrites: Promise<void> | undefined;
  #isWriteWrapped = false;

  constructor(
    private readonly res: ServerResponse,
    private readonly session: ResponseSession,
  ) {
    if (res.headersSent) session.beforeHeaders();
    beforeWriteHead(res, (position) => this.#addHeaders(position));
    this.#wrapEnd();
    if (session.hasRenewal) this.#wrapWrite();
  }

  /** Saves after a route that has returned. Throws if the response should fail. */
  commit(): MaybePromise<void> {
    const { res, session } = this;
    this.#lookForRivalCookie();
    const saving =
      this.#waitingEnd ?? (res.headersSent ? session.commitOrReport() : session.commit());
    return saving ? saving.then(() => this.#putCookie()) : this.#putCookie();
  }

  /** Saves after a route that has thrown. Its error stands, so a failure here is only reported. */
  commitAfterError(): Promise<void> {
    return this.#waitingEnd ?? this.session.commitOrReport();
  }

  #addHeaders(position: 'last' | 'others follow'): void {
    const { res, session } = this;
    this.#lookForRivalCookie();
    session.beforeHeaders();
    this.#putCookie();
    const { defaultCacheControl } = session;
    if (defaultCacheControl && !res.hasHeader('cache-control')) {
      res.setHeader('Cache-Control', defaultCacheControl);
    }
    if (this.#lines === undefined) return;
    forbidSharedCaching(res);
    if (position === 'others follow') afterEachHeader(res, () => forbidSharedCaching(res));
  }

  #lookForRivalCookie(): void {
    const { res, session } = this;
    if (hasRivalCookie(res, session.cookieName, this.#lines)) session.noteRivalCookie();
  }

  #putCookie(): void {
    const lines = this.session.cookieLines;
    if ((lines === undefined && this.#lines === undefined) || this.res.headersSent) return;
    putSetCookie(this.res, lines ?? [], this.#lines);
    this.#lines = lines;
    if (this.session.hasRenewal) this.#wrapWrite();
  }

  #wrapEnd(): void {
    const { res } = this;
    const end = res.end.bind(res) as End;
    const endWhenSaved: End = (...args) => {
      const ending = this.#commitThenEnd(end, args);
      if (ending) this.#waitingEnd = ending;
      return res;
    };
    // V8 puts a function that is written straight into a property in its old heap, from where it
    // would keep the whole request alive through every minor collection.
    res.end = endWhenSaved;
  }

  /** A stream's first byte may come late, and takes the headers with it. */
  #wrapWrite(): void {
    if (this.#isWriteWrapped) return;
    this.#isWriteWrapped = true;
    const { res, session } = this;
    const write = res.write.bind(res) as (...args: unknown[]) => boolean;
    const queued: unknown[][] = [];
    const flush = (): void => {
      this.#waitingWrites = undefined;
      for (const args of queued.splice(0)) write(...args);
      if (!res.writableNeedDrain) res.emit('drain');
    };
    const writeAfterRecheck = (...args: unknown[]): boolean => {
      if (!this.#waitingWrites && !session.needsRecheck) return write(...args);
      queued.push(args);
      this.#waitingWrites ??= whileOutputWaits(res, session.commitOrReport())
        .then(flush)
        .catch((error: unknown) => this.#abort(error));
      return false;
    };
    res.write = writeAfterRecheck;
  }

  #commitThenEnd(end: End, args: unknown[]): MaybePromise<void> {
    if (this.#waitingWrites) return this.#waitingWrites.then(() => this.#commitThenEnd(end, args));
    this.#lookForRivalCookie();
    let saving: MaybePromise<void>;
    try {
      saving = this.session.commit();
    } catch (error) {
      return this.#endWithError(end, error);
    }
    if (!saving) return void end(...args);
    return whileOutputWaits(this.res, saving)
      .then(() => void end(...args))
      .catch((error: unknown) => this.#endWithError(end, error));
  }

  /** Sends an error response in place of the route's. */
  #endWithError(end: End, error: unknown): void {
    const { res } = this;
    if (res.headersSent) return this.#abort(error);
    const status = error instanceof SessionError ? error.status : 500;
    this.session.reportError(error);
    for (const name of res.getHeaderNames()) res.removeHeader(name);
    res.statusCode = status;
    res.statusMessage = '';
    res.setHeader('Content-Type', 'text/plain; charset=utf-8');
    end(STATUS_CODES[status]);
  }

  /** The status says success and is past changing, so the response must not be completed. */
  #abort(error: unknown): void {
    this.session.reportError(error);
    this.res.destroy();
  }
}

/** The headers that CDNs and proxies obey in place of Cache-Control. */
const FOR_SHARED_CACHES = /-cache-control$|^(surrogate|edge)-control$|^x-accel-expires$/;
/** A directive, whose quoted argument may have commas. */
const DIRECTIVE = /(?:"[^"]*"|[^,])+/g;
/** The directives that let a shared cache keep a response. `private="name"` is one of them. */
const SHARING = /^(public|s-maxage|private)\s*(=|$)|^$/i;

/** Keeps a response out of shared caches, which would hand its cookie to their next visitor. */
export function forbidSharedCaching(res: ServerResponse): void {
  let given: string | undefined;
  for (const name of res.getHeaderNames()) {
    if (name === 'cache-control') given = String(res.getHeader(name));
    else if (FOR_SHARED_CACHES.test(name)) res.removeHeader(name);
  }
  const control = given === undefined ? 'private' : withPrivate(given);
  if (control !== given) res.setHeader('Cache-Control', control);
}

function withPrivate(control: string): string {
  const directives = (control.match(DIRECTIVE) ?? []).map((directive) => directive.trim());
  return ['private', ...directives.filter((directive) => !SHARING.test(directive))].join(', ');
}
