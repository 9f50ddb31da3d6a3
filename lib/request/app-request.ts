import { debuglog } from 'node:util';
import type { Client } from '../http/client';
import { MAX_COOKIE_SIZE } from '../http/cookies';
import { warnOnce } from '../model/errors';
import type { RejectionReason } from '../model/state';
import type { RequestInfo } from '../storage/repository';
import type Koa from 'koa';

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

/*
 * Koa may stand beside a live CodeIgniter site with one setting wrong. It then cannot find the
 * session of PHP's cookie. A new cookie of ours would replace PHP's, and sign the user out of the
 * site that works. So a cookie that looks like PHP's is left alone until a route writes.
 */

/** The session cookies of CodeIgniter, which the browser sends URL-encoded. */
const PHP_COOKIES = [
  // Versions 3 and 4 send a bare ID.
  /^(?:[\da-z,-]|%2c){22,256}$/i,
  // Version 2 sends a serialized array, or with encryption, base64.
  /^a(?::|%3a)\d/i,
  /^(?:[\da-z+/=]|%2b|%2f|%3d){86}/i,
];

/** By how many the cookies that were not found must outnumber those that were, for a warning. */
const MISSES_FOR_WARNING = 10;

function mayBePhpCookie(value: string): boolean {
  return value.length <= MAX_COOKIE_SIZE && PHP_COOKIES.some((pattern) => pattern.test(value));
}

/** Tells a wrong setting from the odd cookie whose session has expired, and warns of it. */
export class PhpCookieMisses {
  #excess = 0;

  noteFound(): void {
    if (this.#excess > 0) this.#excess--;
  }

  noteMissed(cookieName: string): void {
    this.#excess++;
    if (this.#excess < MISSES_FOR_WARNING) return;
    warnOnce(
      this,
      'SESSION_NOT_SHARED',
      `Requests keep bringing a cookie named ${cookieName} that looks like CodeIgniter's, and its ` +
        'session cannot be found. If a PHP site should share its logins with this app, a setting is ' +
        'wrong. To learn which, run: npx ci-session check <URL of a PHP page that starts a session>. ' +
        'If that passes, see that this app has the same config and user. Under sess_match_ip, ctx.ip ' +
        'must also be the address that PHP sees: behind a proxy, set app.proxy and have the proxy ' +
        'send X-Forwarded-For.',
    );
  }
}
