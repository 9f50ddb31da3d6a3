import type { SessionState } from './state';

/*
 * When a session expires, and every time that follows from that. Outside the config, no other file
 * reads `sess_expiration`, `sess_expire_on_close` or `sess_absolute_expiration`.
 *
 * All times are in seconds. A session is still valid during its last second.
 */

interface ExpirySettings {
  readonly sess_expiration: number;
  readonly sess_expire_on_close: boolean;
  readonly sess_absolute_expiration: number;
}

/** How long a session may go unused. */
export function idleLimit(settings: ExpirySettings): number {
  return settings.sess_expiration;
}

/** The last second of a session that is not used again. */
export function idleExpiry(settings: ExpirySettings, lastActivity: number): number {
  return lastActivity + idleLimit(settings);
}

/** The last second of a session however much it is used. Infinity if there is no such limit. */
export function absoluteExpiry(settings: ExpirySettings, created: number): number {
  const limit = settings.sess_absolute_expiration;
  return limit > 0 ? created + limit : Infinity;
}

export function isExpired(settings: ExpirySettings, state: SessionState, now: number): boolean {
  return (
    idleExpiry(settings, state.builtIns.last_activity) < now ||
    absoluteExpiry(settings, state.contents.created) < now
  );
}

/** Whether something of this age is half way to its expiry, so that its renewal should not wait. */
export function isHalfExpired(settings: ExpirySettings, age: number): boolean {
  return age >= idleLimit(settings) / 2;
}

/** How often use restarts the idle time where IDs do not rotate: about once a minute, or sooner. */
export function refreshInterval(settings: ExpirySettings): number {
  return Math.min(59, Math.floor(idleLimit(settings) / 10));
}

/** How long a store must keep a record. */
export function recordTtl(settings: ExpirySettings, lastActivity: number, now: number): number {
  return Math.max(1, idleExpiry(settings, lastActivity) + 1 - now);
}

/** A record whose `last_activity` is below this has expired, and may be collected. */
export function oldestLiveActivity(settings: ExpirySettings, now: number): number {
  return now - idleLimit(settings);
}

/** The cookie's Max-Age. Undefined for a cookie that lasts until the browser closes. */
export function cookieMaxAge(settings: ExpirySettings): number | undefined {
  return settings.sess_expire_on_close ? undefined : idleLimit(settings);
}
