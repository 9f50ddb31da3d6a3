// Finds the settings that were changed from their defaults and still have no effect. They are
// only warned of, because the same config may serve several drivers, in tests and in production.
import type { DriverName } from './readers';
import { defaultOf, type SettingName, type Settings } from './settings';

/** Why a setting has no effect, and how to give it one. */
interface Advice {
  /** The rest of the reason, if the driver alone is not it. The warning puts it after "driver". */
  detail?: string | undefined;
  /** What the user should do. The warning puts it after "To use it, ". */
  fix: string;
}

/** Gives advice if this driver and these settings ignore one setting, and undefined if they use it. */
type Rule = (driver: DriverName, settings: Settings) => Advice | undefined;

const OVERRIDDEN_BY_SAVE_PATH: Advice = {
  detail: ', because sess_save_path comes before it',
  fix: 'remove sess_save_path',
};

const needsStore: Rule = (driver) =>
  driver === 'cookie' ? { fix: "set sess_driver to 'files', 'database' or 'redis'" } : undefined;

const needsDatabase: Rule = (driver) =>
  driver === 'database' ? undefined : { fix: "set sess_driver to 'database'" };

const needsPhpSessions: Rule = (_, settings) =>
  settings.sharesPhpSessions ? undefined : formatAdvice(settings, "'ci3' or 'ci4'");

/** A setting that is not listed has an effect with every driver and format. */
const RULES = {
  sess_use_database: needsDatabase,
  database: needsDatabase,
  redis: (driver, { sess_save_path }) => {
    if (driver !== 'redis') return { fix: "set sess_driver to 'redis'" };
    return sess_save_path ? OVERRIDDEN_BY_SAVE_PATH : undefined;
  },
  sess_save_path: (driver) => {
    if (driver !== 'cookie') return undefined;
    return {
      fix: "set sess_driver to 'files' for a folder, 'database' for a table or 'redis' for an address",
    };
  },
  sess_table_name: (driver, settings) => {
    if (driver === 'redis') return keyPrefixAdvice(settings);
    if (driver !== 'database') return { fix: "set sess_driver to 'database' or 'redis'" };
    const { sess_save_path, sess_table_name } = settings;
    return sess_save_path && sess_save_path !== sess_table_name
      ? OVERRIDDEN_BY_SAVE_PATH
      : undefined;
  },
  sess_store_timeout: needsStore,
  sess_max_size: needsStore,
  sess_rotation_grace: needsStore,
  sess_id_length: needsPhpSessions,
  sess_lock_timeout: (_, settings) =>
    settings.sess_lock || settings.sharesPhpSessions
      ? undefined
      : formatAdvice(settings, "'ci3' or 'ci4', or turn sess_lock on"),
  sess_encrypt_cookie: (_, settings) =>
    settings.sharesPhpSessions
      ? formatAdvice(settings, "'native' once PHP no longer shares the sessions")
      : undefined,
  charset: (_, settings) => {
    const isDefault = /^utf-?8$/i.test(settings.charset);
    if (isDefault || settings.sharesPhpSessions || settings.usesLegacyFormat) return undefined;
    return formatAdvice(settings, "the PHP site's format");
  },
  time_reference: (_, settings) =>
    settings.usesLegacyFormat ? undefined : formatAdvice(settings, "'ci2.2' or 'ci2.1'"),
} satisfies Partial<Record<SettingName, Rule>>;

type RuleName = keyof typeof RULES;

function formatAdvice({ sess_format }: Settings, wanted: string): Advice {
  return { detail: ` and sess_format '${sess_format}'`, fix: `set sess_format to ${wanted}` };
}

/** On Redis, `sess_table_name` is the keys' prefix, unless PHP or `sess_save_path` decides that. */
function keyPrefixAdvice(settings: Settings): Advice | undefined {
  if (settings.sharesPhpSessions) {
    return {
      detail: ` and sess_format '${settings.sess_format}', where the keys have PHP's prefix`,
      fix: 'give it as prefix= in sess_save_path, here and in PHP',
    };
  }
  if (!/[?&]prefix=/.test(settings.sess_save_path)) return undefined;
  return { detail: OVERRIDDEN_BY_SAVE_PATH.detail, fix: 'remove prefix= from sess_save_path' };
}

/** The driver whose rules apply, or undefined for a class whose `openStore()` may read anything. */
function driverOf({ sess_driver }: Settings): DriverName | undefined {
  if (typeof sess_driver === 'string') return sess_driver;
  return sess_driver.openStore ? undefined : 'cookie';
}

function adviceOn(name: RuleName, setUp: Settings): Advice | undefined {
  const driver = driverOf(setUp);
  const rule: Rule = RULES[name];
  return driver ? rule(driver, setUp) : undefined;
}

/**
 * The warning about one setting, or undefined if `setUp` or the `other` set-up uses it. The warning
 * does not show the value, since a URL may have a password.
 */
function warningFor(name: RuleName, setUp: Settings, other?: Settings): string | undefined {
  if (setUp[name] === defaultOf(name)) return undefined;
  const advice = adviceOn(name, setUp);
  if (!advice) return undefined;
  const isUsedByOther =
    other !== undefined && other[name] === setUp[name] && !adviceOn(name, other);
  if (isUsedByOther) return undefined;
  return (
    `${name} has no effect with the ${driverOf(setUp)} driver${advice.detail ?? ''}. ` +
    `To use it, ${advice.fix}. Otherwise remove the ${name} line from your session settings, ` +
    'which silences this warning.'
  );
}

/** Emits a warning for each setting that neither the current set-up nor `sess_previous` uses. */
export function warnOfUnusedSettings(settings: Settings): void {
  const previous = settings.previousSettings;
  for (const name of Object.keys(RULES) as RuleName[]) {
    const warning = warningFor(name, settings, previous);
    if (warning) warn(warning);
    // A value that sess_previous only inherits has just been looked at.
    if (previous && previous[name] !== settings[name]) {
      const previousWarning = warningFor(name, previous);
      if (previousWarning) warn(`In sess_previous: ${previousWarning}`);
    }
  }
}

function warn(message: string): void {
  process.emitWarning(message, { code: 'SESSION_UNUSED_SETTING' });
}
