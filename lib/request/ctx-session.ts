import type Koa from 'koa';
import { argumentError, configError } from '../model/errors';

/** Shared by all copies of this package, so that two of them can serve one app. */
const SLOT = Symbol.for('koa-ci-session');

/** One `ciSession()`'s claim on `ctx.session`. Middleware further in may lay another over it. */
export interface Claim {
  /** Stands for that middleware. An object could lead whoever logs `ctx` to the settings. */
  readonly owner: symbol;
  readonly session: object;
  readonly outer: Claim | undefined;
  /** Under koa-mount: the path as the inner app sees it. */
  readonly innerPath: string | undefined;
}

type Context = Koa.ParameterizedContext & { [SLOT]?: Claim; mountPath?: string };

/** Gives all the contexts of an app their `session`, unless another package has done so. */
export function defineSession(ctx: Context): void {
  const context = Object.getPrototypeOf(ctx) as object;
  if (Object.getOwnPropertyDescriptor(context, 'session')?.get) return;
  Object.defineProperty(context, 'session', {
    configurable: true,
    get(this: Context) {
      let claim = this[SLOT];
      while (claim?.outer && hasLeftMount(this, claim)) claim = claim.outer;
      return claim?.session;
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

/** The session that `owner` has opened for this request already, if any. */
export function sessionOf(ctx: Context, owner: symbol): object | undefined {
  let claim = ctx[SLOT];
  while (claim && claim.owner !== owner) claim = claim.outer;
  return claim?.session;
}

export function claimSession(ctx: Context, owner: symbol, session: object): Claim {
  const outer = ctx[SLOT];
  const claim = { owner, session, outer, innerPath: outer && ctx.mountPath ? ctx.path : undefined };
  ctx[SLOT] = claim;
  if (ctx.session === session) return claim;
  throw configError(
    'Other middleware, such as koa-session, also defines ctx.session. Remove it: packages that ' +
      'use ctx.session.name work with ciSession() alone.',
  );
}

/** With no outer session ours stays, for middleware that stands before `ciSession()`. */
export function yieldSession(ctx: Context, { outer }: Claim): void {
  if (outer) ctx[SLOT] = outer;
}

/** koa-mount puts the whole path back while a request falls through to the outer app. */
function hasLeftMount(ctx: Context, { innerPath }: Claim): boolean {
  return innerPath !== undefined && ctx.path !== innerPath && ctx.path.startsWith(ctx.mountPath!);
}
