import type Koa from 'koa';
import { argumentError, configError } from '../model/errors';

/*
 * `ctx.session` is a getter. An app may run several `ciSession()`s, one inside the other, as with
 * koa-mount. Each attaches its session on top of the outer one, and takes it off when it is done.
 */

/** All copies of this package use the same symbol, so that two of them can serve one app. */
const INNERMOST = Symbol.for('koa-ci-session');

/** One middleware's session on a context. */
export interface Attachment {
  /** Identifies the middleware. It is a symbol, so that logging `ctx` cannot reach the settings. */
  readonly owner: symbol;
  readonly session: object;
  readonly outer: Attachment | undefined;
  /** Under koa-mount: the path as the inner app sees it. */
  readonly innerPath: string | undefined;
}

type Context = Koa.ParameterizedContext & { [INNERMOST]?: Attachment; mountPath?: string };

/** Gives all the contexts of an app their `session`, unless another package has done so. */
export function defineSessionProperty(ctx: Context): void {
  const appContext = Object.getPrototypeOf(ctx) as object;
  if (Object.getOwnPropertyDescriptor(appContext, 'session')?.get) return;
  Object.defineProperty(appContext, 'session', {
    configurable: true,
    get(this: Context) {
      let attachment = this[INNERMOST];
      while (attachment?.outer && hasLeftMount(this, attachment)) attachment = attachment.outer;
      return attachment?.session;
    },
    set() {
      throw argumentError(
        'ctx.session cannot be replaced. Call ctx.session.sess_destroy() to end the session, ' +
          'or ctx.session.set_userdata(items) to store items. If other session middleware did ' +
          'this, remove it.',
      );
    },
  });
}

/** The session that `owner` has attached to this context already, if any. */
export function attachedSession(ctx: Context, owner: symbol): object | undefined {
  let attachment = ctx[INNERMOST];
  while (attachment && attachment.owner !== owner) attachment = attachment.outer;
  return attachment?.session;
}

/** Makes `session` the value of `ctx.session`. Throws if another package's getter is in the way. */
export function attachSession(ctx: Context, owner: symbol, session: object): Attachment {
  const outer = ctx[INNERMOST];
  const innerPath = outer && ctx.mountPath ? ctx.path : undefined;
  const attachment = { owner, session, outer, innerPath };
  ctx[INNERMOST] = attachment;
  if (ctx.session === session) return attachment;
  throw configError(
    'Other middleware, such as koa-session, also defines ctx.session. Remove it: packages that ' +
      'use ctx.session.name work with ciSession() alone.',
  );
}

/** Puts the outer session back. With none, ours stays, for middleware that comes before ours. */
export function detachSession(ctx: Context, { outer }: Attachment): void {
  if (outer) ctx[INNERMOST] = outer;
}

/** koa-mount puts the whole path back while a request falls through to the outer app. */
function hasLeftMount(ctx: Context, { innerPath }: Attachment): boolean {
  return innerPath !== undefined && ctx.path !== innerPath && ctx.path.startsWith(ctx.mountPath!);
}
