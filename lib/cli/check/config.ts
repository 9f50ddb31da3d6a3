import { checkSettings, type Settings } from '../../config/settings';
import { newKey } from '../init';

/** One change that the user has to make to the config file. */
export interface Fix {
  setting: string;
  /** The value to give it. Undefined means that the setting must be removed. */
  value: unknown;
  /** A sentence that says what the site did that calls for this. */
  reason: string;
  /** The instruction to print, for a value that cannot be printed, such as one with a password. */
  instruction?: string;
}

/** The most seconds that the check waits for one answer from the store, and for PHP's lock. */
const STORE_TIMEOUT = 3;
const LOCK_TIMEOUT = 8;

/**
 * The user's config, with the fixes that the check has found so far. Later steps run with those
 * fixes applied, so one run finds several mistakes and also tests its own advice.
 */
export class Config {
  /** The settings as they would be written in the config file. */
  readonly given: Readonly<Record<string, unknown>>;
  /** The checked settings. They have stand-ins for a missing key and a missing ID length. */
  readonly settings: Settings;

  constructor(
    readonly original: Readonly<Record<string, unknown>>,
    readonly fixes: readonly Fix[] = [],
  ) {
    const given = { ...original };
    for (const { setting, value } of fixes) {
      if (value === undefined) delete given[setting];
      else given[setting] = value;
    }
    this.given = given;

    const complete: Record<string, unknown> = { ...given };
    // Only the current set-up is shared with PHP.
    delete complete.sess_previous;
    complete.sess_id_length ??= 32;
    if (!this.hasKey) complete.encryption_key = newKey();
    const settings = checkSettings(complete, '');
    this.settings = {
      ...settings,
      sess_store_timeout: Math.min(settings.sess_store_timeout, STORE_TIMEOUT),
      sess_lock_timeout: LOCK_TIMEOUT,
    };
  }

  get hasKey(): boolean {
    const [firstKey] = [this.given.encryption_key].flat();
    return Boolean(firstKey);
  }

  /** This config with more fixes. A later fix of a setting takes the place of an earlier one. */
  with(added: readonly Fix[]): Config {
    const bySetting = new Map(this.fixes.map((fix) => [fix.setting, fix]));
    for (const fix of added) {
      if (fix.value !== this.given[fix.setting]) bySetting.set(fix.setting, fix);
    }
    const changes = [...bySetting.values()].filter(
      ({ setting, value }) => value !== this.original[setting],
    );
    return new Config(this.original, changes);
  }

  /** This config with another `sess_format`, and without the settings that this format refuses. */
  withFormat(format: Settings['sess_format'], reason: string): Config {
    if (format === this.settings.sess_format) return this;
    const fixes: Fix[] = [{ setting: 'sess_format', value: format, reason }];
    const remove = (setting: string): void => {
      fixes.push({ setting, value: undefined, reason: 'That format cannot be used with it.' });
    };

    const isCi2 = format.startsWith('ci2');
    const wasVersion2 = Number(this.original.ci_version ?? 2) === 2;
    if (isCi2 !== wasVersion2) {
      const value = Number(format.charAt(2));
      fixes.push({ setting: 'ci_version', value, reason: 'That format needs it.' });
    }
    if (this.settings.sess_accept_formats.length > 0) remove('sess_accept_formats');
    if (this.settings.sess_absolute_expiration > 0) remove('sess_absolute_expiration');
    if (this.settings.sess_user_key) remove('sess_user_key');
    if (this.settings.sess_max_per_user > 0) remove('sess_max_per_user');
    if (isCi2) {
      remove('sess_samesite');
      remove('sess_regenerate_destroy');
    } else if (this.settings.sess_match_useragent) {
      remove('sess_match_useragent');
    }
    return this.with(fixes);
  }

  /** This config with another driver, named by the setting that the user's version has for it. */
  withDriver(driver: string, reason: string): Config {
    const usesFlag = this.settings.ci_version === 2 && this.given.sess_driver === undefined;
    const fix = usesFlag
      ? { setting: 'sess_use_database', value: driver === 'database', reason }
      : { setting: 'sess_driver', value: driver, reason };
    return this.with([fix]);
  }

  withMatch(setting: 'sess_match_ip' | 'sess_match_useragent', value: boolean): Config {
    if (value === this.settings[setting]) return this;
    const client = setting === 'sess_match_ip' ? 'address' : 'user agent';
    const reason = `PHP ${value ? 'ties' : 'does not tie'} a session to its ${client}.`;
    return this.with([{ setting, value, reason }]);
  }
}

export function describeFix({ setting, value, reason, instruction }: Fix): string {
  if (instruction) return `${instruction} ${reason}`;
  if (value === undefined) return `Remove ${setting}. ${reason}`;
  return `Set ${setting} to ${toLiteral(value)}. ${reason}`;
}

/** A value as it is written in a config file. */
export function toLiteral(value: unknown): string {
  return typeof value === 'string' ? `'${value.replace(/['\\]/g, '\\$&')}'` : String(value);
}
