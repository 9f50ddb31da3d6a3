import type Koa from 'koa';
import type { Settings } from '../config/settings';
import type { CI_Session } from '../session/ci-session';
import type { ItemRules } from '../session/item-rules';
import type { Items } from '../session/items';
import type { PhpCookieMisses } from './app-request';
import type { SessionResolver } from './resolver';

/** What `ciSession()` makes of the settings. All the requests of that middleware share it. */
export interface Site {
  readonly settings: Settings;
  /** The class of `ctx.session`. */
  readonly Driver: new (items: Items) => CI_Session;
  /** What the calls do to the items, under this `ci_version`. */
  readonly rules: ItemRules;
  readonly resolver: SessionResolver;
  readonly phpCookieMisses: PhpCookieMisses;
  /** The keys of the items that `sess_regenerate()` removes. `ciCsrf()` adds that of its secret. */
  readonly endedByRegenerate: Set<string>;
  /** Set under `sess_lock`. lib/lock/ has the code. */
  readonly locks: SessionLocks | undefined;
}

export interface SessionLocks {
  /** Undefined for a request that `sess_lock` leaves out. */
  lockFor(ctx: Koa.ParameterizedContext): SessionLock | undefined;
}

/** One request's lock. It is taken by `resolve()`, which waits for that. */
export interface SessionLock extends SessionResolver {
  /** If so, `resolve()` has given up, and the route should not run. */
  readonly hasBrowserLeft: boolean;
  /** Says that the route is done with the session, so that the next save can free the lock too. */
  freeWithNextSave(): void;
  /** It never rejects, and may be called more than once. */
  free(): Promise<void>;
}
