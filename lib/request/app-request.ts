import { debuglog } from 'node:util';
import type Koa from 'koa';
import type { Client } from '../http/client';
import type { RejectionReason } from '../model/state';
import type { RequestInfo } from '../storage/request-info';
import { mayBePhpCookie } from './php-cookies';

/** What `session:rejected` listeners on the app receive. */
export interface SessionRejection {
  ctx: Koa.Context;
  /** Why the request's cookie did not count. docs/troubleshooting.md explains each reason. */
  reason: RejectionReason;
}

const log = debuglog('ci-session');

/** A request to the app. What is reported to it goes to the app's events. */
export class AppRequest implements RequestInfo {
  readonly isReadOnly: boolean;
  /** What became of the request's cookie, if it opened no session. 'kept' is from `keepCookie()`. */
  unusedCookie: 'absent' | 'rejected' | 'kept' = 'absent';
  /** Whether a cookie was rejected that a PHP site may have set. */
  hasPhpCookie = false;
  #lastError: unknown;

  constructor(
    readonly client: Client,
    /** There is none in `issue()`, or in `read()` without an app. */
    private readonly ctx: Koa.ParameterizedContext | undefined,
    mode: { isReadOnly: boolean },
  ) {
    this.isReadOnly = mode.isReadOnly;
  }

  keepCookie(): void {
    this.unusedCookie = 'kept';
  }

  reportRejection(reason: RejectionReason, cookieValue: string): void {
    if (mayBePhpCookie(cookieValue)) this.hasPhpCookie = true;
    if (this.unusedCookie === 'absent') this.unusedCookie = 'rejected';
    log('cookie refused: %s', reason);
    this.ctx?.app.emit('session:rejected', { ctx: this.ctx, reason });
  }

  emit(event: string): void {
    log(event.replace(':', ' '));
    this.ctx?.app.emit(event, { ctx: this.ctx });
  }

  reportError(error: unknown): void {
    // Several callers may have waited for one save, and the app should hear of its failure once.
    if (error === this.#lastError) return;
    this.#lastError = error;
    log('%s', error instanceof Error ? error.message : 'failed');
    const app = this.ctx?.app;
    // With no listener, emit() would throw, in a place where nothing can catch it.
    if (app?.listenerCount('error')) app.emit('error', error, this.ctx);
    else process.emitWarning(error as Error);
  }
}
