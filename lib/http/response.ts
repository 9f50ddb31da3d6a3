import { STATUS_CODES, type ServerResponse } from 'node:http';
import { SessionError } from '../model/errors';
import type { MaybePromise } from '../model/maybe-promise';
import { forbidSharing } from './caching';
import { putSetCookie } from './cookies';
import { afterEachHeader, beforeHead, whileHeld } from './head';

/** What a response asks of the session whose cookie it carries. */
export interface Committer {
  /** The Set-Cookie headers, if the browser needs any. */
  readonly cookieLines: string[] | undefined;
  readonly isPending: boolean;
  /** Whether the cookie is one that another request could make out of date. */
  readonly hasRenewal: boolean;
  /** Whether that may have happened by now. A commit finds out. */
  readonly needsConfirmation: boolean;
  /** For a response that has none. */
  readonly cacheControl: string | undefined;
  commit(): MaybePromise<void>;
  /** The same, but it reports a failure and never rejects. */
  commitAside(): Promise<void>;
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
  #watchesWrites = false;
  /** Set while the first `res.write()` calls wait for the store. It never rejects. */
  #heldWrites: Promise<void> | undefined;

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
    const endWhenSaved = (...args: unknown[]): ServerResponse => {
      const ending = this.#heldWrites
        ? this.#heldWrites.then(() => this.#commitThenEnd(end, args))
        : this.#commitThenEnd(end, args);
      if (ending) this.heldEnd = ending;
      return res;
    };
    // V8 puts a function that is written straight into a property in its old heap, from where it
    // would keep the whole request alive through every minor collection.
    res.end = endWhenSaved;
    if (session.hasRenewal) this.#watchWrites();
  }

  putCookie(): void {
    const lines = this.session.cookieLines;
    if ((lines === undefined && this.#lines === undefined) || this.res.headersSent) return;
    putSetCookie(this.res, lines ?? [], this.#lines);
    this.#lines = lines;
    if (this.session.hasRenewal) this.#watchWrites();
  }

  /** A stream's first byte may come late, and takes the headers with it. */
  #watchWrites(): void {
    if (this.#watchesWrites) return;
    this.#watchesWrites = true;
    const { res, session } = this;
    const write = res.write.bind(res) as (...args: unknown[]) => boolean;
    const held: unknown[][] = [];
    const flush = (): void => {
      this.#heldWrites = undefined;
      for (const args of held.splice(0)) write(...args);
      if (!res.writableNeedDrain) res.emit('drain');
    };
    const writeWhenConfirmed = (...args: unknown[]): boolean => {
      if (!this.#heldWrites && !session.needsConfirmation) return write(...args);
      held.push(args);
      this.#heldWrites ??= whileHeld(res, session.commitAside())
        .then(flush)
        .catch((error: unknown) => this.#cut(error));
      return false;
    };
    res.write = writeWhenConfirmed;
  }

  /** The response is ending. The browser must not act on it before the session is saved. */
  #commitThenEnd(end: (...args: unknown[]) => void, args: unknown[]): MaybePromise<void> {
    let saving: MaybePromise<void>;
    try {
      saving = this.session.commit();
    } catch (error) {
      return this.#fail(end, error);
    }
    if (!saving) return void end(...args);
    return whileHeld(this.res, saving)
      .then(() => void end(...args))
      .catch((error: unknown) => this.#fail(end, error));
  }

  #fail(end: (...args: unknown[]) => void, error: unknown): void {
    const res = this.res;
    if (res.headersSent) return this.#cut(error);
    const status = error instanceof SessionError ? error.status : 500;
    this.session.report(error);
    for (const name of res.getHeaderNames()) res.removeHeader(name);
    res.statusCode = status;
    res.statusMessage = '';
    res.setHeader('Content-Type', 'text/plain; charset=utf-8');
    end(STATUS_CODES[status]);
  }

  /** The status says success and is past changing, so the response must not complete. */
  #cut(error: unknown): void {
    this.session.report(error);
    this.res.destroy();
  }
}
