// `sess_previous` lists only the settings that were different before. This file combines them with
// the current ones into a whole second set-up, from which live sessions move.
import { isDeepStrictEqual } from 'node:util';
import { configError, hasCode } from '../model/errors';
import { isMap } from '../model/values';
import { whyNoLock } from './lock-settings';
import { throwInvalid } from './readers';
import { checkSettings, type Settings } from './settings';
import { whyNoUserIndex } from './user-settings';
import { readVersion } from './version';

type RawSettings = Record<string, unknown>;

/**
 * Adds the previous set-up to `settings`, which were made from `given`, if there is one. `stated`
 * is the value of `sess_previous`, or undefined if it is not set.
 */
export function addPrevious(
  settings: Settings,
  given: RawSettings,
  stated: unknown,
  missingKeyMessage: string,
): Settings {
  const differences = stated === undefined ? impliedPrevious(given, settings) : stated;
  if (differences === undefined) return settings;
  if (!isMap(differences)) {
    throwInvalid('sess_previous', differences, 'an object of the settings that differed');
  }
  if (differences.sess_previous !== undefined) {
    throw configError('sess_previous cannot be nested. Finish one move before you start the next.');
  }
  if (readVersion(differences.ci_version ?? settings.ci_version) !== settings.ci_version) {
    throw configError(
      'sess_previous cannot have another ci_version. Remove it: sessions follow that change by themselves.',
    );
  }

  // checkPrevious() compares sess_driver with 'redis', so it needs that name, not 'RedisHandler'.
  const current = { ...given, sess_driver: settings.sess_driver };
  const previous = checkPrevious(current, differences, missingKeyMessage);
  if (isDeepStrictEqual(comparable(previous), comparable(settings))) {
    // An app may list this one, which made a difference in PHP's formats up to release 1.2.
    if (settings.sharesPhpSessions && 'cookie_httponly' in differences) return settings;
    throw configError(
      'sess_previous changes nothing. Give the settings as they were before, or remove it.',
    );
  }
  const needsTag =
    previous.cookieName === settings.cookieName && scopeOf(previous) !== scopeOf(settings);
  return {
    ...settings,
    previousSettings: { ...previous, isPrevious: true },
    scopeToTag: needsTag ? scopeOf(settings) : undefined,
    ...(stated === undefined && { isPreviousImplied: true }),
  };
}

/** The cookie's domain, path and partitioning. A browser keeps one cookie of a name in each scope. */
export function scopeOf({ cookie_domain, cookie_path, cookie_partitioned }: Settings): string {
  const domain = cookie_domain.replace(/^\./, '').toLowerCase();
  return `${domain}${cookie_path} ${cookie_partitioned}`;
}

/**
 * The `sess_previous` to assume when none is given. Versions 3 and 4 ignore `cookie_prefix`, so a
 * site that has just left version 2 still has live sessions under the prefixed cookie name.
 */
function impliedPrevious(
  { cookie_prefix }: RawSettings,
  settings: Settings,
): RawSettings | undefined {
  const mayHaveLeftVersion2 = settings.ci_version > 2 && settings.sess_format === 'native';
  const hasPrefix = typeof cookie_prefix === 'string' && /^[\w.-]+$/.test(cookie_prefix);
  if (!mayHaveLeftVersion2 || !hasPrefix) return undefined;
  // A prefix like __Host- or __Http- needs certain attributes. Without them it was never in use.
  const lacksAttributes = settings.cookie_secure === false || !settings.cookie_httponly;
  if (cookie_prefix.startsWith('__') && lacksAttributes) return undefined;
  return { sess_cookie_name: cookie_prefix + settings.cookieName };
}

/** The current settings that also held before, without those that contradict `differences`. */
function inheritedSettings(current: RawSettings, differences: RawSettings): RawSettings {
  const inherited: RawSettings = { ...current, sess_accept_formats: undefined };
  if (differences.sess_driver !== undefined || differences.sess_use_database !== undefined) {
    inherited.sess_driver = undefined;
    inherited.sess_save_path = undefined;
  }

  // An inherited sess_save_path would override the previous table or the previous Redis server.
  const isFolderOrAddress = String(current.sess_save_path).includes('/');
  const overridesTable = differences.sess_table_name !== undefined && !isFolderOrAddress;
  const overridesRedis = differences.redis !== undefined && current.sess_driver === 'redis';
  if (overridesTable || overridesRedis) inherited.sess_save_path = undefined;

  // CodeIgniter's formats do not support these settings, so the previous set-up did not have them.
  const previousFormat = String(differences.sess_format);
  if (/^ci/i.test(previousFormat)) inherited.sess_absolute_expiration = undefined;
  if (/^ci[34]/i.test(previousFormat)) inherited.sess_match_useragent = undefined;
  return inherited;
}

/** Builds and checks the previous set-up. */
function checkPrevious(
  current: RawSettings,
  differences: RawSettings,
  missingKeyMessage: string,
): Settings {
  const inherited = inheritedSettings(current, differences);
  const stated = Object.entries(differences).filter(
    ([name, value]) => value !== undefined && name !== 'sess_previous',
  );
  const { sess_user_key, sess_max_per_user, sess_lock, ...others } = inherited;
  const check = (settings: RawSettings): Settings =>
    checkSettings({ ...settings, ...Object.fromEntries(stated) }, missingKeyMessage);
  try {
    // The lock and the settings for a user's sessions are inherited only by a set-up that can have them.
    const previous = check(others);
    return check({
      ...others,
      ...(!whyNoLock(previous) && { sess_lock }),
      ...(!whyNoUserIndex(previous) && { sess_user_key, sess_max_per_user }),
    });
  } catch (error) {
    throw asPreviousSettingsError(error);
  }
}

/** Makes a config error say that it is about `sess_previous`. Other errors are returned as they are. */
export function asPreviousSettingsError(error: unknown): unknown {
  return hasCode(error, 'SESSION_CONFIG')
    ? configError(`In sess_previous: ${error.message}`)
    : error;
}

/** Blanks the settings that can differ between two set-ups whose sessions are the same. */
function comparable(settings: Settings): object {
  const ignored = {
    cookie_prefix: '',
    sess_cookie_name: '',
    sess_use_database: false,
    sess_accept_formats: [],
    usesLegacyFormat: false,
    otherCookies: undefined,
  };
  return { ...settings, ...ignored, cookie_domain: scopeOf(settings) };
}
