import { isDeepStrictEqual } from 'node:util';
import { configError, hasCode } from '../model/errors';
import { isMap } from '../model/kinds';
import { wrong } from './readers';
import { checkSettings, type Settings } from './settings';
import { readVersion } from './version';

type Given = Record<string, unknown>;

/** The settings, and with them those under which live sessions were made, if any are named. */
export function checkWithPrevious(
  { sess_previous, ...given }: Given,
  missingKeyMessage: string,
): Settings {
  const settings = checkSettings(given, missingKeyMessage);
  const isUnset =
    sess_previous === undefined || (sess_previous === null && settings.ci_version > 2);
  const changes = isUnset ? impliedChanges(given, settings) : sess_previous;
  if (changes === undefined) return settings;
  if (!isMap(changes)) wrong('sess_previous', changes, 'an object of the settings that differed');
  if (changes.sess_previous !== undefined) {
    throw configError('sess_previous cannot be nested. Finish one move before you start the next.');
  }
  if (readVersion(changes.ci_version ?? settings.ci_version) !== settings.ci_version) {
    throw configError(
      'sess_previous cannot have another ci_version. Remove it: sessions follow that change by themselves.',
    );
  }

  // A driver has several names, and checkLaidOver() knows only the plain one.
  const current = { ...given, sess_driver: settings.sess_driver };
  const previous = checkLaidOver(current, changes, missingKeyMessage);
  if (isDeepStrictEqual(comparable(previous), comparable(settings))) {
    throw configError(
      'sess_previous changes nothing. Give the settings as they were before, or remove it.',
    );
  }
  const needsTag =
    previous.cookieName === settings.cookieName && scopeOf(previous) !== scopeOf(settings);
  return {
    ...settings,
    previousSettings: previous,
    scopeToTag: needsTag ? scopeOf(settings) : undefined,
  };
}

/** Browsers keep a cookie of one name for each of these. */
export function scopeOf({ cookie_domain, cookie_path, cookie_partitioned }: Settings): string {
  return `${cookie_domain.replace(/^\./, '').toLowerCase()}${cookie_path} ${cookie_partitioned}`;
}

/** Versions 3 and 4 ignore cookie_prefix, so a site that comes from version 2 gets a new name. */
function impliedChanges({ cookie_prefix }: Given, settings: Settings): Given | undefined {
  const hasLostPrefix = settings.ci_version > 2 && settings.sess_format === 'native';
  if (!hasLostPrefix || typeof cookie_prefix !== 'string' || !/^[\w.-]+$/.test(cookie_prefix))
    return;
  // A site whose cookie could not have had this prefix was never on version 2.
  if (
    cookie_prefix.startsWith('__') &&
    (settings.cookie_secure === false || !settings.cookie_httponly)
  )
    return;
  return { sess_cookie_name: cookie_prefix + settings.cookieName };
}

function checkLaidOver(given: Given, changes: Given, missingKeyMessage: string): Settings {
  const inherited: Given = { ...given, sess_accept_formats: undefined };
  if (changes.sess_driver !== undefined || changes.sess_use_database !== undefined) {
    inherited.sess_driver = inherited.sess_save_path = undefined;
  }
  // These two would be hidden behind sess_save_path.
  if (changes.sess_table_name !== undefined && !String(given.sess_save_path).includes('/'))
    inherited.sess_save_path = undefined;
  if (changes.redis !== undefined && given.sess_driver === 'redis')
    inherited.sess_save_path = undefined;
  // CodeIgniter's formats cannot have had these.
  if (/^ci/i.test(String(changes.sess_format))) inherited.sess_absolute_expiration = undefined;
  if (/^ci[34]/i.test(String(changes.sess_format))) inherited.sess_match_useragent = undefined;
  const stated = Object.entries(changes).filter(
    ([name, value]) => value !== undefined && name !== 'sess_previous',
  );
  try {
    return checkSettings({ ...inherited, ...Object.fromEntries(stated) }, missingKeyMessage);
  } catch (error) {
    throw inPrevious(error);
  }
}

export function inPrevious(error: unknown): unknown {
  return hasCode(error, 'SESSION_CONFIG')
    ? configError(`In sess_previous: ${error.message}`)
    : error;
}

function comparable(settings: Settings): object {
  const same = {
    cookie_prefix: '',
    sess_cookie_name: '',
    sess_use_database: false,
    sess_accept_formats: [],
    usesLegacyFormat: false,
  };
  return { ...settings, ...same, cookie_domain: scopeOf(settings) };
}
