// Checks the settings of one set-up. `READERS` has each setting's default and its valid values, and
// `checkSettings()` adds the rules that involve several settings.
import type Koa from 'koa';
import { configError } from '../model/errors';
import { MAX_SESSIONS_PER_USER } from '../model/state';
import type { SessionStore } from '../model/store';
import {
  connection,
  flag,
  number,
  oneOf,
  readDriverName,
  seconds,
  text,
  throwInvalid,
  type DriverName,
  type Reader,
} from './readers';
import {
  applyVersionRules,
  hasZeroExpiration,
  namesPhpFormat,
  readAsPhp,
  readOtherCookies,
  readVersion,
  type OtherCookies,
} from './version';

/** The formats of CodeIgniter 2. */
export type LegacyFormatName = 'ci2.2' | 'ci2.1';

/** Says whether a request takes its session's lock. */
export type LockRule = (ctx: Koa.ParameterizedContext) => boolean;

/** A driver: a subclass of `CookieDriver`, or of `StoreDriver` or one of its subclasses. */
export interface DriverClass {
  new (items: never): { sess_write(): Promise<void> };
  openStore?(settings: Settings): SessionStore;
}

const COOKIE_NAME_CHARACTERS = "letters, digits and !#$%&'*+-.^_`|~";
/** The pattern for the name of a table or a database. */
const SQL_NAME = '[\\p{L}\\p{N}_$-](?:[\\p{L}\\p{N}_$ -]{0,62}[\\p{L}\\p{N}_$-])?';

export const readTableName = text({
  default: 'ci_sessions',
  pattern: new RegExp(`^${SQL_NAME}(\\.${SQL_NAME})?$`, 'u'),
  expected: 'a table or database.table, each of up to 64 letters, digits, inner spaces and _$-',
});

const readSavePath = text({
  default: '',
  pattern: /^[^\0]*$/,
  expected: 'a folder, a table or a Redis address',
});

// The readers of cookie_secure and sess_id_length handle a missing value before they call these two.
const readSecureFlag = flag({ default: false, expected: "true, false or 'auto'" });
const readIdLength = number({
  default: 0,
  expected: 'a whole number from 22 to 256',
  isValid: (length) => Number.isInteger(length) && length >= 22 && length <= 256,
});

const readLockFlag = flag({ default: false, expected: 'true, false or a function of ctx' });

function timeout(rule: { default: number }): Reader<number> {
  return number({
    default: rule.default,
    expected: 'seconds, above 0 and up to 3600',
    isValid: (value) => value > 0 && value <= 3600,
  });
}

/** The reader for each setting. `SessionConfig`, in config.ts, says what the settings do. */
const READERS = {
  ci_version: readVersion,
  sess_cookie_name: text({
    default: 'ci_session',
    pattern: /^[\w!#$%&'*+.^`|~-]{1,256}$/,
    expected: `a name made of ${COOKIE_NAME_CHARACTERS}`,
  }),
  sess_expiration: seconds({ default: 7200 }),
  sess_expire_on_close: flag({ default: false }),
  sess_encrypt_cookie: flag({ default: false }),
  sess_use_database: flag({ default: false }),
  sess_table_name: readTableName,
  sess_save_path: (value, name) => readSavePath(value ?? '', name),
  sess_time_to_update: seconds({ default: 300 }),
  sess_match_ip: flag({ default: false }),
  sess_match_useragent: flag({ default: true }),
  cookie_prefix: text({
    default: '',
    pattern: /^[\w!#$%&'*+.^`|~-]{0,256}$/,
    expected: `empty or made of ${COOKIE_NAME_CHARACTERS}`,
  }),
  cookie_domain: text({
    default: '',
    pattern: /^(\.?[\w-]+(\.[\w-]+)*)?$/,
    expected: "empty or a bare domain, like 'example.com'",
  }),
  cookie_path: text({
    default: '/',
    pattern: /^\/[!-:<-~]*$/,
    expected: "a URL-encoded path that starts with '/'",
  }),
  cookie_secure: (value = 'auto', name): boolean | 'auto' =>
    value === 'auto' ? value : readSecureFlag(value, name),
  cookie_httponly: flag({ default: true }),
  cookie_samesite: oneOf('Lax', 'Strict', 'None'),
  cookie_partitioned: flag({ default: false }),
  sess_driver: (value, name): DriverClass | DriverName =>
    typeof value === 'function' ? (value as DriverClass) : readDriverName(value, name),
  database: connection,
  redis: connection,
  sess_lazy_create: flag({ default: false }),
  sess_absolute_expiration: seconds({ default: 0 }),
  sess_user_key: text({
    default: '',
    pattern: /^/,
    expected: "the key of an item, like 'user_id', or a path into one, like 'passport.user'",
  }),
  sess_max_per_user: number({
    default: 0,
    expected: `a whole number from 0 to ${MAX_SESSIONS_PER_USER}`,
    isValid: (count) => Number.isInteger(count) && count >= 0 && count <= MAX_SESSIONS_PER_USER,
  }),
  sess_rotation_grace: seconds({ default: 30, max: 3600 }),
  sess_store_timeout: timeout({ default: 5 }),
  sess_lock: (value, name): boolean | LockRule =>
    typeof value === 'function' ? (value as LockRule) : readLockFlag(value, name),
  sess_lock_timeout: timeout({ default: 30 }),
  sess_max_size: number({
    default: 65535,
    expected: 'a whole number of bytes, 64 or more',
    isValid: (size) => Number.isInteger(size) && size >= 64,
  }),
  sess_format: oneOf('native', 'ci2.2', 'ci2.1', 'ci3', 'ci4'),
  sess_id_length: (value, name): number | undefined =>
    value === undefined ? undefined : readIdLength(value, name),
  sess_accept_formats: (value = [], name): LegacyFormatName[] =>
    Array.isArray(value)
      ? value.map((entry) => oneOf('ci2.2', 'ci2.1')(entry ?? null, `Each entry of ${name}`))
      : throwInvalid(name, value, "a list, like ['ci2.2']"),
  charset: text({
    default: 'UTF-8',
    pattern: /^[\w:.-]+$/,
    expected: "the name of a character set, like 'UTF-8' or 'GBK'",
  }),
  time_reference: oneOf('local', 'gmt'),
} satisfies Record<string, Reader<unknown>>;

export type SettingName = keyof typeof READERS;

const SETTING_NAMES = ['encryption_key', 'sess_previous', ...Object.keys(READERS)];

export function isSettingName(name: string): boolean {
  return SETTING_NAMES.includes(name);
}

type CheckedSettings = { [Name in SettingName]: ReturnType<(typeof READERS)[Name]> };

/** A setting's default in `READERS`. `applyVersionRules()` may give a version another default. */
export function defaultOf(name: SettingName): unknown {
  return READERS[name](undefined, name);
}

/** The settings in force: checked, with defaults filled in and strings converted. */
export interface Settings extends Readonly<CheckedSettings> {
  /** `encryption_key` as a list, whose first key writes. It is empty in the formats ci3 and ci4. */
  readonly keys: readonly string[];
  /** The cookie's name with its prefix. */
  readonly cookieName: string;
  /** Whether the format is that of CodeIgniter 3 or 4, whose records are PHP's own. */
  readonly sharesPhpSessions: boolean;
  /**
   * Whether PHP's records are shared with `sess_expiration` given as 0. They then last as long as
   * php.ini says, which we cannot know. `sess_expiration` is here the least TTL to give a record.
   */
  readonly leavesExpiryToPhp: boolean;
  /** Whether a format of CodeIgniter 2 is written or accepted. */
  readonly usesLegacyFormat: boolean;
  /** Whether IDs are rotated. If not, a session that is in use is renewed under the same ID. */
  readonly changesIds: boolean;
  /** For `ciCsrf()`. Versions 3 and 4 read some settings for that cookie, and not for the session's. */
  readonly otherCookies: OtherCookies;
  /** The whole set-up that `sess_previous` describes. */
  readonly previousSettings?: Settings;
  /** True if `sess_previous` is not set, and `previousSettings` follows from `cookie_prefix`. */
  readonly isPreviousImplied?: true;
  /** True in the set-up that `sess_previous` describes, where no new session starts. */
  readonly isPrevious?: boolean;
  /**
   * The cookie's domain, path and partitioning, if `sess_previous` has the same cookie name with
   * other ones. A browser may then send both cookies, so each new one carries a hash of this text.
   */
  readonly scopeToTag?: string | undefined;
}

/**
 * Checks one set-up, and throws a config error at the first mistake. The caller supplies the message
 * for a missing key, because only the caller knows where it looked for one.
 */
export function checkSettings(given: Record<string, unknown>, missingKeyMessage: string): Settings {
  const asPhpReads = readAsPhp(given);
  const { encryption_key, ...rest } = applyVersionRules(asPhpReads);
  // With an empty path, PHP's cookie has no Path attribute. No other format allows that.
  const omitsPath = namesPhpFormat(given) && rest.cookie_path === '';
  const checked = omitsPath
    ? { ...readEachSetting({ ...rest, cookie_path: undefined }), cookie_path: '' }
    : readEachSetting(rest);

  if (rest.sess_driver === undefined && checked.sess_use_database) checked.sess_driver = 'database';
  const cookieName = checked.cookie_prefix + checked.sess_cookie_name;
  checkCookie(checked, cookieName);
  if (mustBeSecure(checked, cookieName)) checked.cookie_secure = true;

  const { ci_version, sess_format, sess_time_to_update, sess_expiration } = checked;
  const sharesPhpSessions = sess_format === 'ci3' || sess_format === 'ci4';
  const usesLegacyFormat = sess_format.startsWith('ci2') || checked.sess_accept_formats.length > 0;
  if (usesLegacyFormat && ci_version !== 2) {
    throw configError("The ci2 formats need ci_version 2. Set that, or use the format 'native'.");
  }
  if (sharesPhpSessions) checkPhpSharing(checked);
  if (checked.sess_user_key || checked.sess_max_per_user > 0) {
    const { checkUserSettings } = require('./user-settings') as typeof import('./user-settings');
    checkUserSettings(checked);
  }
  if (checked.sess_lock) {
    const { applyLockSettings } = require('./lock-settings') as typeof import('./lock-settings');
    applyLockSettings(checked);
  }
  const keys = sharesPhpSessions ? [] : readKeys(encryption_key, missingKeyMessage);
  const rotatesBeforeExpiry = sess_time_to_update > 0 && sess_time_to_update < sess_expiration;
  const changesIds = ci_version === 2 || rotatesBeforeExpiry;
  const leavesExpiryToPhp = sharesPhpSessions && hasZeroExpiration(asPhpReads);
  return {
    ...checked,
    keys,
    cookieName,
    sharesPhpSessions,
    leavesExpiryToPhp,
    usesLegacyFormat,
    changesIds,
    otherCookies: readOtherCookies(given, checked.cookie_samesite),
  };
}

function readEachSetting(given: Record<string, unknown>): CheckedSettings {
  const unknown = Object.keys(given).filter((name) => !Object.hasOwn(READERS, name));
  if (unknown.length > 0) {
    const { unknownSettingsError } = require('./unknown') as typeof import('./unknown');
    throw unknownSettingsError(unknown, SETTING_NAMES);
  }
  const entries = Object.entries(READERS).map(([name, read]) => [name, read(given[name], name)]);
  return Object.fromEntries(entries) as CheckedSettings;
}

/** Throws if the settings cannot work with the formats ci3 and ci4. */
function checkPhpSharing(checked: CheckedSettings): void {
  const format = `sess_format '${checked.sess_format}'`;
  if (checked.ci_version === 2) throw configError(`${format} needs ci_version 3 or 4. Set that.`);
  if (checked.sess_id_length === undefined) {
    throw configError(
      `${format} needs sess_id_length, since PHP drops an ID of another length. It is 32 from ` +
        "CodeIgniter 4.6 on. Otherwise count the characters of the site's cookie, with %2C as one.",
    );
  }
  for (const name of ['sess_absolute_expiration', 'sess_match_useragent'] as const) {
    if (checked[name]) {
      throw configError(
        `PHP's records have no room for ${name}. Remove it while ${format} is set.`,
      );
    }
  }
}

/** Whether browsers accept this cookie only with the Secure attribute. */
function mustBeSecure(checked: CheckedSettings, cookieName: string): boolean {
  return (
    checked.cookie_samesite === 'None' ||
    checked.cookie_partitioned ||
    /^__(Host|Secure|Http)-/i.test(cookieName)
  );
}

/** Throws if the settings describe a cookie that browsers would silently drop. */
function checkCookie(checked: CheckedSettings, cookieName: string): void {
  if (mustBeSecure(checked, cookieName) && checked.cookie_secure === false) {
    throw configError(
      "Browsers drop a cookie with cookie_samesite 'None', with cookie_partitioned, or with a name " +
        'that starts with __Host-, __Http- or __Secure-, unless it is secure. Set cookie_secure to true.',
    );
  }
  if (/^__(Host-)?Http-/i.test(cookieName) && !checked.cookie_httponly) {
    throw configError('An __Http- or __Host-Http- cookie needs cookie_httponly. Set it to true.');
  }
  if (/^__Host-/i.test(cookieName) && (checked.cookie_domain || checked.cookie_path !== '/')) {
    throw configError("A __Host- cookie needs cookie_domain '' and cookie_path '/'.");
  }
}

/** Reads `encryption_key`. Empty entries after the first are skipped: an old key may be unset. */
function readKeys(value: unknown, missingKeyMessage: string): string[] {
  const keys: unknown[] = Array.isArray(value) ? value : [value];
  if (keys[0] === undefined || keys[0] === '') throw configError(missingKeyMessage);
  const present = keys.filter((key) => key !== undefined && key !== '');
  if (!present.every((key) => typeof key === 'string')) {
    throw configError('encryption_key must be a string, or a list of strings.');
  }
  if (present.some((key) => key.includes('\uFFFD'))) {
    throw configError('encryption_key has a damaged character. Save its file as UTF-8.');
  }
  return [...new Set(present)];
}
