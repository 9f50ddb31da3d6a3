import { configError } from '../model/errors';
import { flag, seconds, wrong } from './readers';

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

/** The type for the declared version. */
export type ByVersion<Two, Three, Four = Three> = SessionVersion extends { ci_version: 4 }
  ? Four
  : SessionVersion extends { ci_version: 3 }
    ? Three
    : Two;

type Given = Record<string, unknown>;

const DAY = 24 * 60 * 60;
const FROM_VERSION_3 = ['sess_samesite', 'sess_regenerate_destroy'];

export function readVersion(value: unknown): 2 | 3 | 4 {
  const given = typeof value === 'string' ? Number(value) : (value ?? 2);
  return ([2, 3, 4] as const).find((n) => n === given) ?? wrong('ci_version', value, '2, 3 or 4');
}

/** The settings with their version's defaults and meanings, under the names that all share. */
export function inCommonTerms(given: Given): Given {
  return readVersion(given.ci_version) === 2 ? fromVersion2(given) : fromVersion3(given);
}

function fromVersion2(given: Given): Given {
  const later = FROM_VERSION_3.find((name) => name in given);
  if (later) throw configError(`${later} needs ci_version 3 or 4. Set that, or remove ${later}.`);
  const isEndless = seconds(1)(given.sess_expiration, 'sess_expiration') === 0;
  return isEndless ? { ...given, sess_expiration: 2 * 365 * DAY } : given;
}

function fromVersion3(withNulls: Given): Given {
  const { sess_samesite, sess_regenerate_destroy, ...given } = Object.fromEntries(
    Object.entries(withNulls).map(([name, value]) => [name, value ?? undefined]),
  );
  // An old ID always ends after its grace, so this one is only checked.
  flag(false)(sess_regenerate_destroy, 'sess_regenerate_destroy');
  const isEndless = seconds(1)(given.sess_expiration, 'sess_expiration') === 0;
  return {
    ...given,
    ...(isEndless && { sess_expiration: DAY, sess_expire_on_close: true }),
    sess_match_useragent: given.sess_match_useragent ?? false,
    cookie_prefix: '',
    cookie_samesite: sess_samesite || given.cookie_samesite,
  };
}
