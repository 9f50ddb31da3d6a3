import { configError } from '../model/errors';
import type { SessionStore } from '../model/store';
import { readDriverName, type DriverName } from './driver-names';
import { connection, flag, number, oneOf, seconds, text, wrong, type Reader } from './readers';
import { inCommonTerms, readVersion } from './version';

export type LegacyFormatName = 'ci2.2' | 'ci2.1';

/** A driver: a subclass of `CookieDriver`, or of `StoreDriver` or one of its subclasses. */
export interface DriverClass {
  new (handle: never): { sess_write(): Promise<void> };
  openStore?(settings: Settings): SessionStore;
}

const TOKEN = "letters, digits and !#$%&'*+-.^_`|~";
const NAME = '[\\p{L}\\p{N}_$-](?:[\\p{L}\\p{N}_$ -]{0,62}[\\p{L}\\p{N}_$-])?';

export const readTableName = text(
  'ci_sessions',
  new RegExp(`^${NAME}(\\.${NAME})?$`, 'u'),
  'a table or database.table, each of up to 64 letters, digits, inner spaces and _$-',
);

const timeout = (fallback: number): Reader<number> =>
  number(fallback, 'seconds, above 0 and up to 3600', (n) => n > 0 && n <= 3600);

const READERS = {
  ci_version: readVersion,
  sess_cookie_name: text('ci_session', /^[\w!#$%&'*+.^`|~-]{1,256}$/, `a name made of ${TOKEN}`),
  sess_expiration: seconds(7200),
  sess_expire_on_close: flag(false),
  sess_encrypt_cookie: flag(false),
  sess_use_database: flag(false),
  sess_table_name: readTableName,
  sess_save_path: (value, name) =>
    text('', /^[^\0]*$/, 'a folder, a table or a Redis address')(value ?? '', name),
  sess_time_to_update: seconds(300),
  sess_match_ip: flag(false),
  sess_match_useragent: flag(true),
  cookie_prefix: text('', /^[\w!#$%&'*+.^`|~-]{0,256}$/, `empty or made of ${TOKEN}`),
  cookie_domain: text(
    '',
    /^(\.?[\w-]+(\.[\w-]+)*)?$/,
    "empty or a bare domain, like 'example.com'",
  ),
  cookie_path: text('/', /^\/[!-:<-~]*$/, "a URL-encoded path that starts with '/'"),
  cookie_secure: (value = 'auto', name): boolean | 'auto' =>
    value === 'auto' ? value : flag(false, "true, false or 'auto'")(value, name),
  cookie_httponly: flag(true),
  cookie_samesite: oneOf('Lax', 'Strict', 'None'),
  cookie_partitioned: flag(false),
  sess_driver: (value, name): DriverClass | DriverName =>
    typeof value === 'function' ? (value as DriverClass) : readDriverName(value, name),
  database: connection,
  redis: connection,
  sess_lazy_create: flag(false),
  sess_absolute_expiration: seconds(0),
  sess_rotation_grace: seconds(30, 3600),
  sess_store_timeout: timeout(5),
  sess_lock_timeout: timeout(30),
  sess_max_size: number(65535, 'a whole number of bytes, 64 or more', (n) => n % 1 === 0 && n > 63),
  sess_format: oneOf('native', 'ci2.2', 'ci2.1', 'ci3', 'ci4'),
  sess_id_length: (value, name): number | undefined =>
    value === undefined
      ? value
      : number(
          0,
          'a whole number from 22 to 256',
          (n) => n % 1 === 0 && n >= 22 && n <= 256,
        )(value, name),
  sess_accept_formats: (value = [], name): LegacyFormatName[] =>
    Array.isArray(value)
      ? value.map((entry) => oneOf('ci2.2', 'ci2.1')(entry ?? null, `Each entry of ${name}`))
      : wrong(name, value, "a list, like ['ci2.2']"),
  charset: text('UTF-8', /^[\w:.-]+$/, "the name of a character set, like 'UTF-8' or 'GBK'"),
  time_reference: oneOf('local', 'gmt'),
} satisfies Record<string, Reader<unknown>>;

export type SettingName = keyof typeof READERS;

type Checked = { [Name in SettingName]: ReturnType<(typeof READERS)[Name]> };

/** The value of a setting that is left out, before any version changes it. */
export function defaultOf(name: SettingName): unknown {
  return READERS[name](undefined, name);
}

/** The settings in force: checked, with defaults filled in and strings converted. */
export interface Settings extends Readonly<Checked> {
  /** `encryption_key`, as a list. */
  readonly keys: readonly string[];
  /** The cookie's name with its prefix. */
  readonly cookieName: string;
  /** Whether the format is that of CodeIgniter 3 or 4, whose records are PHP's own. */
  readonly sharesPhpSessions: boolean;
  /** Whether a format of CodeIgniter 2 is written or accepted. */
  readonly usesLegacyFormat: boolean;
  /** False where use renews a session under the ID that it has. */
  readonly changesIds: boolean;
  /** The whole set-up that `sess_previous` describes. */
  readonly previousSettings?: Settings;
  /** The scope to note inside each cookie, while one of the same name may have another. */
  readonly scopeToTag?: string | undefined;
}

/** `missingKeyMessage` is the error's text if there is no key. The caller knows where it looked. */
export function checkSettings(given: Record<string, unknown>, missingKeyMessage: string): Settings {
  const { encryption_key, ...rest } = inCommonTerms(given);
  for (const name of Object.keys(rest)) if (!Object.hasOwn(READERS, name)) throw unknown(name);
  const checked = Object.fromEntries(
    Object.entries(READERS).map(([name, read]) => [name, read(rest[name], name)]),
  ) as Checked;

  if (rest.sess_driver === undefined && checked.sess_use_database) checked.sess_driver = 'database';
  const cookieName = checked.cookie_prefix + checked.sess_cookie_name;
  checkCookie(checked, cookieName);
  const { ci_version, sess_format, sess_time_to_update: period, sess_expiration } = checked;
  const sharesPhpSessions = sess_format === 'ci3' || sess_format === 'ci4';
  const usesLegacyFormat = sess_format.startsWith('ci2') || checked.sess_accept_formats.length > 0;
  if (usesLegacyFormat && ci_version !== 2) {
    throw configError("The ci2 formats need ci_version 2. Set that, or use the format 'native'.");
  }
  if (sharesPhpSessions) checkSharing(checked);
  const keys = sharesPhpSessions ? [] : readKeys(encryption_key, missingKeyMessage);
  const changesIds = ci_version === 2 || (period > 0 && period < sess_expiration);
  return { ...checked, keys, cookieName, sharesPhpSessions, usesLegacyFormat, changesIds };
}

function checkSharing(checked: Checked): void {
  const format = `sess_format '${checked.sess_format}'`;
  if (checked.ci_version === 2) throw configError(`${format} needs ci_version 3 or 4. Set that.`);
  if (checked.sess_id_length === undefined) {
    throw configError(
      `${format} needs sess_id_length, since PHP drops an ID of another length. It is 32 from ` +
        "CodeIgniter 4.6 on. Otherwise count the characters of the site's cookie, with %2C as one.",
    );
  }
  for (const name of ['sess_absolute_expiration', 'sess_match_useragent'] as const) {
    if (checked[name])
      throw configError(
        `PHP's records have no room for ${name}. Remove it while ${format} is set.`,
      );
  }
}

/** Browsers drop some cookies without a word. */
function checkCookie(checked: Checked, cookieName: string): void {
  const needsSecure =
    checked.cookie_samesite === 'None' ||
    checked.cookie_partitioned ||
    /^__(Host|Secure|Http)-/i.test(cookieName);
  if (needsSecure && checked.cookie_secure === false) {
    throw configError(
      "Browsers drop a cookie with cookie_samesite 'None', with cookie_partitioned, or with a name " +
        'that starts with __Host-, __Http- or __Secure-, unless it is secure. Set cookie_secure to true.',
    );
  }
  if (/^__(Host-)?Http-/i.test(cookieName) && !checked.cookie_httponly) {
    throw configError('An __Http- or __Host-Http- cookie needs cookie_httponly. Set it to true.');
  }
  if (needsSecure) checked.cookie_secure = true;
  if (/^__Host-/i.test(cookieName) && (checked.cookie_domain || checked.cookie_path !== '/')) {
    throw configError("A __Host- cookie needs cookie_domain '' and cookie_path '/'.");
  }
}

/** A list may have gaps after its first key, where a variable for an old key is not set. */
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

function unknown(name: string): Error {
  const pairs = (word: string): string[] => [...word].map((_, i) => word.slice(i, i + 2));
  const wanted = new Set(pairs(name.toLowerCase()));
  const likeness = (known: string): number =>
    pairs(known).filter((pair) => wanted.has(pair)).length / (known.length + name.length);
  const [nearest] = ['encryption_key', 'sess_previous', ...Object.keys(READERS)].sort(
    (a, b) => likeness(b) - likeness(a),
  );
  const hint = likeness(nearest!) > 0.3 ? `Did you mean ${nearest}?` : 'Remove it.';
  return configError(
    `${JSON.stringify(name)} is not a session setting. ${hint} docs/settings.md lists them all.`,
  );
}
