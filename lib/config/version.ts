// What a setting means under each version of CodeIgniter, and in the formats that are shared with
// versions 3 and 4.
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

/** What CodeIgniter gives a cookie other than the session's, where that is not the same. */
export interface OtherCookies {
  readonly prefix: string;
  readonly isHttpOnly: boolean;
  readonly sameSite: string;
}

/** For the CSRF cookie. `given` has been checked, apart from what the session's cookie ignores. */
export function readOtherCookies(given: RawSettings, sessionSameSite: string): OtherCookies {
  const { cookie_prefix, cookie_httponly } = given;
  const isName = typeof cookie_prefix === 'string' && /^[\w!#$%&'*+.^`|~-]*$/.test(cookie_prefix);
  const prefix = isName ? cookie_prefix : '';
  const isOn = (value: unknown): boolean => /^\s*(true|1|yes|on)\s*$/i.test(String(value));
  switch (readVersion(given.ci_version)) {
    case 2:
      return { prefix, isHttpOnly: false, sameSite: sessionSameSite };
    case 3:
      return { prefix, isHttpOnly: isOn(cookie_httponly), sameSite: 'Strict' };
    case 4:
      return { prefix, isHttpOnly: isOn(cookie_httponly ?? true), sameSite: sessionSameSite };
  }
}

// In the formats ci3 and ci4, Koa and PHP set the same cookie, so a value that is copied from PHP's
// config means what it does there. A few values have another meaning here, on which apps rely.
// Those keep it, and draw a warning.

/** The settings that give the cookie its form, once they are checked. */
interface CookieSettings {
  ci_version: number;
  sess_format: string;
  sharesPhpSessions: boolean;
  leavesExpiryToPhp: boolean;
  sess_expire_on_close: boolean;
  cookie_httponly: boolean;
  cookie_secure: boolean | 'auto';
  cookie_samesite: string;
}

/** What PHP makes of `''` and `FALSE`. */
const WHEN_EMPTY: RawSettings = {
  sess_expiration: 0,
  sess_time_to_update: 0,
  sess_expire_on_close: false,
  sess_match_ip: false,
  sess_regenerate_destroy: false,
  cookie_domain: '',
  cookie_path: '',
  cookie_secure: false,
};

/** Whether these settings, not yet checked, name the format ci3 or ci4. */
export function namesPhpFormat({ sess_format }: RawSettings): boolean {
  return /^ci[34]$/i.test(String(sess_format));
}

/** Rewrites the values that CodeIgniter 3 or 4 reads in a way of its own, if the format is theirs. */
export function readAsPhp(given: RawSettings): RawSettings {
  if (!namesPhpFormat(given)) return given;
  const read: RawSettings = { ...given, cookie_httponly: true };
  for (const [name, meaning] of Object.entries(WHEN_EMPTY)) {
    if (isEmpty(read[name])) read[name] = meaning;
  }
  if (/^ci4$/i.test(String(given.sess_format))) return read;

  if (read.sess_expiration === null) read.sess_expiration = 0;
  // Version 3 then uses php.ini's session.name, and this is its default.
  if (isEmpty(read.sess_cookie_name)) read.sess_cookie_name = 'PHPSESSID';
  if (read.sess_samesite && !isSameSite(read.sess_samesite)) read.sess_samesite = 'Lax';
  // Version 3 ignores cookie_samesite. It counts here only if it makes a cookie that browsers take.
  const sameSite = String(read.cookie_samesite);
  const isInsecure = /^\s*(false|0|no|off)\s*$/i.test(String(read.cookie_secure));
  const isUsable = isSameSite(sameSite) && !(isInsecure && /none/i.test(sameSite));
  if (!isUsable) read.cookie_samesite = undefined;
  return read;
}

function isSameSite(value: unknown): boolean {
  return /^(lax|strict|none)$/i.test(String(value));
}

function isEmpty(value: unknown): boolean {
  return value === '' || value === false;
}

/** Warns of each setting that gives another cookie here than in CodeIgniter 3 or 4. */
export function warnOfCookieSettings(given: RawSettings, settings: CookieSettings): void {
  const warn = (message: string): void =>
    process.emitWarning(message, { code: 'SESSION_COOKIE_SETTING' });
  if (settings.ci_version > 2 && !settings.cookie_httponly) {
    warn(
      'cookie_httponly is false, so scripts in a page can read the session cookie. CodeIgniter 3 ' +
        'and 4 ignore that setting for their session cookie. If it was copied from PHP, remove it.',
    );
  }
  if (!settings.sharesPhpSessions) return;

  const isCi3 = settings.sess_format === 'ci3';
  const isPhpLifetimeSet = !isCi3 || given.sess_expiration !== undefined;
  if (settings.sess_expire_on_close && !settings.leavesExpiryToPhp && isPhpLifetimeSet) {
    warn(
      "sess_expire_on_close ends Koa's cookie with the browser, but PHP's lasts for " +
        'sess_expiration. Remove sess_expire_on_close, or set sess_expiration to 0 in both.',
    );
  }
  if (!isCi3) return;

  if (!given.sess_samesite && settings.cookie_samesite !== 'Lax') {
    warn(
      `cookie_samesite makes Koa's cookie SameSite=${settings.cookie_samesite}, but CodeIgniter 3 ` +
        'reads only sess_samesite, whose default is Lax. Set sess_samesite to the same value in both.',
    );
  }
  if (given.sess_samesite && !isSameSite(given.sess_samesite)) {
    warn("sess_samesite is not 'Lax', 'Strict' or 'None', so it counts as 'Lax'. Correct it.");
  }
  for (const name of ['sess_cookie_name', 'cookie_path', 'cookie_secure']) {
    if (given[name] !== null) continue;
    warn(
      `${name} is null, which keeps its default here, but is empty to CodeIgniter 3, so the two ` +
        "cookies may differ. Set it to false for PHP's cookie, or give it a value in both.",
    );
  }
}
