import { configError } from '../model/errors';
import { flag, seconds, throwInvalid } from './readers';

/**
 * Tells the compiler which version `ci_version` names. Left alone, it is 2.
 *
 * @example
 * declare module 'koa-ci-session' {
 *   interface SessionVersion {
 *     ci_version: 3;
 *   }
 * }
 */
// eslint-disable-next-line @typescript-eslint/no-empty-object-type -- users fill it in
export interface SessionVersion {}

/** Picks one of these types by the version that `SessionVersion` declares. */
export type ByVersion<Two, Three, Four = Three> = SessionVersion extends { ci_version: 4 }
  ? Four
  : SessionVersion extends { ci_version: 3 }
    ? Three
    : Two;

type RawSettings = Record<string, unknown>;

const DAY = 24 * 60 * 60;
const ADDED_IN_VERSION_3 = ['sess_samesite', 'sess_regenerate_destroy'];

export function readVersion(value: unknown): 2 | 3 | 4 {
  const given = typeof value === 'string' ? Number(value) : (value ?? 2);
  if (given === 2 || given === 3 || given === 4) return given;
  return throwInvalid('ci_version', value, '2, 3 or 4');
}

/**
 * Rewrites the settings whose name, default or meaning depends on `ci_version`, so that the code
 * that reads them need not know the version.
 */
export function applyVersionRules(given: RawSettings): RawSettings {
  return readVersion(given.ci_version) === 2 ? fromVersion2(given) : fromVersion3Or4(given);
}

function fromVersion2(given: RawSettings): RawSettings {
  const later = ADDED_IN_VERSION_3.find((name) => name in given);
  if (later) throw configError(`${later} needs ci_version 3 or 4. Set that, or remove ${later}.`);
  return hasZeroExpiration(given) ? { ...given, sess_expiration: 2 * 365 * DAY } : given;
}

export function hasZeroExpiration({ sess_expiration }: RawSettings): boolean {
  if (sess_expiration === undefined || sess_expiration === null) return false;
  const readSeconds = seconds({ default: 0 });
  return readSeconds(sess_expiration, 'sess_expiration') === 0;
}

function fromVersion3Or4(withNulls: RawSettings): RawSettings {
  // These versions write NULL for a setting that is not used.
  const { sess_samesite, sess_regenerate_destroy, ...given } = Object.fromEntries(
    Object.entries(withNulls).map(([name, value]) => [name, value ?? undefined]),
  );
  // An old ID always ends after its grace, so sess_regenerate_destroy is checked but not used.
  const readFlag = flag({ default: false });
  readFlag(sess_regenerate_destroy, 'sess_regenerate_destroy');
  // Here 0 means until the browser closes. The server cannot see that, so it allows one idle day.
  const expiry = hasZeroExpiration(given)
    ? { sess_expiration: DAY, sess_expire_on_close: true }
    : {};
  const zone = given.time_reference || 'local';
  const isLocalTime = typeof zone === 'string' && zone.toLowerCase() === 'local';
  return {
    ...given,
    ...expiry,
    sess_match_useragent: given.sess_match_useragent ?? false,
    cookie_prefix: '',
    cookie_samesite: sess_samesite || given.cookie_samesite || undefined,
    // These versions take any time zone, and their sessions do not use it. All that matters is
    // whether it differs from the default, for the warning that it has no effect.
    time_reference: isLocalTime ? 'local' : 'gmt',
  };
}
