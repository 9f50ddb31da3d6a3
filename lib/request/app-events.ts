import { debuglog } from 'node:util';
import type Koa from 'koa';
import type { RejectionReason } from '../model/state';

/** What `session:rejected` listeners on the app receive. */
export interface SessionRejection {
  ctx: Koa.Context;
  reason: RejectionReason;
}

const log = debuglog('ci-session');

/** Tells the app, where there is one, what happened to a request's session. */
export class AppEvents {
  #lastFailure: unknown;

  constructor(private readonly ctx?: Koa.ParameterizedContext) {}

  rejected(reason: RejectionReason): void {
    log('cookie refused: %s', reason);
    this.ctx?.app.emit('session:rejected', { ctx: this.ctx, reason });
  }

  moved(): void {
    log('session moved');
    this.ctx?.app.emit('session:moved', { ctx: this.ctx });
  }

  /** Several parties may have waited for one save, and the app should hear of it once. */
  failed(error: unknown): void {
    if (error === this.#lastFailure) return;
    this.#lastFailure = error;
    log('%s', error instanceof Error ? error.message : 'failed');
    const app = this.ctx?.app;
    // With no listener, emit() would throw, in a place where nothing can catch it.
    if (app?.listenerCount('error')) app.emit('error', error, this.ctx);
    else process.emitWarning(error as Error);
  }
}
