import type { Lifetime, SessionState } from './state';

/*
 * When a session expires, and every time that follows from that. Apart from checks of the config, no
 * other file reads `sess_expiration`, `sess_expire_on_close` or `sess_absolute_expiration`.
 *
 * A session may have a `Lifetime` of its own, from `set_expiration()`. That takes the place of the
 * first two settings. All times are in seconds, and a session is still valid during its last second.
 */

export interface ExpirySettings {
  readonly sess_expiration: number;
  readonly sess_expire_on_close: boolean;
  readonly sess_absolute_expiration: number;
  readonly leavesExpiryToPhp: boolean;
}

export const DAY = 24 * 60 * 60;
/** Browsers keep no cookie for longer than this. */
export const MAX_LIFETIME = 400 * DAY;

/**
 * How long a session may go unused. Infinity if it lasts until PHP removes its record. A lifetime
 * of 0 changes only the cookie.
 */
export function idleLimit(settings: ExpirySettings, lifetime?: Lifetime): number {
  if (settings.leavesExpiryToPhp) return Infinity;
  return lifetime?.seconds || settings.sess_expiration;
}

/** When a session's idle time started. A call of `set_expiration()` starts it again. */
export function idleSince(lastActivity: number, lifetime?: Lifetime): number {
  return lifetime?.seconds ? Math.max(lastActivity, lifetime.setAt) : lastActivity;
}

/** The TTL that a use gives one of PHP's Redis keys. If expiry is left to PHP, a longer one stays. */
export function phpRecordTtl(settings: ExpirySettings): number {
  return settings.sess_expiration;
}

/** The last second of a session that is not used again. */
export function idleExpiry(
  settings: ExpirySettings,
  lastActivity: number,
  lifetime?: Lifetime,
): number {
  return idleSince(lastActivity, lifetime) + idleLimit(settings, lifetime);
}

/** The last second of a session however much it is used. Infinity if there is no such limit. */
export function absoluteExpiry(settings: ExpirySettings, created: number): number {
  const limit = settings.sess_absolute_expiration;
  return limit > 0 ? created + limit : Infinity;
}

export function isExpired(settings: ExpirySettings, state: SessionState, now: number): boolean {
  const { builtIns, contents } = state;
  return (
    idleExpiry(settings, builtIns.last_activity, contents.lifetime) < now ||
    absoluteExpiry(settings, contents.created) < now
  );
}

/** Whether a cookie says the same of its session's expiry as the record does. */
export function hasSameExpiry(a: SessionState, b: SessionState): boolean {
  return (
    a.builtIns.last_activity === b.builtIns.last_activity &&
    isSameLifetime(a.contents.lifetime, b.contents.lifetime)
  );
}

export function isSameLifetime(a: Lifetime | undefined, b: Lifetime | undefined): boolean {
  return a?.seconds === b?.seconds && a?.setAt === b?.setAt;
}

/**
 * Whether an ID of this age is half way through `sess_expiration`, so that its rotation should not
 * wait. A long lifetime does not put that off, since `set_expiration(null)` may end it at any time.
 */
export function isHalfExpired(settings: ExpirySettings, age: number): boolean {
  return age >= settings.sess_expiration / 2;
}

/** How often use restarts the idle time where IDs do not rotate: about once a minute, or sooner. */
export function refreshInterval(settings: ExpirySettings, lifetime?: Lifetime): number {
  return Math.min(59, Math.floor(idleLimit(settings, lifetime) / 10));
}

/** Whether a session has used up a tenth of its own lifetime, which may be too short to rotate in. */
export function isLifetimeRunningOut({ builtIns, contents }: SessionState, now: number): boolean {
  const { lifetime } = contents;
  if (!lifetime?.seconds) return false;
  return now - idleSince(builtIns.last_activity, lifetime) > Math.floor(lifetime.seconds / 10);
}

/** How long a store must keep a record. */
export function recordTtl(
  settings: ExpirySettings,
  lastActivity: number,
  now: number,
  lifetime?: Lifetime,
): number {
  return Math.max(1, idleExpiry(settings, lastActivity, lifetime) + 1 - now);
}

/** A record whose `last_activity` is below this has expired, and may be collected. */
export function oldestLiveActivity(settings: ExpirySettings, now: number): number {
  return now - idleLimit(settings);
}

/**
 * What to store in a record's `last_activity` field, which is all that collection looks at. For a
 * long session that is the time of its expiry, so it survives even if `sess_expiration` is lowered.
 */
export function collectionTime(
  settings: ExpirySettings,
  { builtIns, contents }: SessionState,
): number {
  const { last_activity } = builtIns;
  if (!contents.lifetime?.seconds) return last_activity;
  const expiry = idleExpiry(settings, last_activity, contents.lifetime);
  const isLong = expiry > last_activity + Math.min(settings.sess_expiration, DAY);
  return isLong ? expiry : last_activity;
}

/** The cookie's Max-Age. Undefined for a cookie that lasts until the browser closes. */
export function cookieMaxAge(settings: ExpirySettings, lifetime?: Lifetime): number | undefined {
  if (lifetime) return lifetime.seconds || undefined;
  return settings.sess_expire_on_close ? undefined : settings.sess_expiration;
}
