import * as ownExports from '..';
import {
  keyIsUnreadable,
  noConfigFile,
  noKeyInFile,
  readDotEnv,
  warnOfUnreadable,
  type DotEnv,
} from '../config/dot-env';
import {
  checkWithPrevious,
  findConfigFile,
  readConfigFile,
  warnOfShortKey,
  type ConfigFile,
} from '../config/load';
import type { Settings } from '../config/settings';
import { configError } from '../model/errors';
import { newKey } from './init';

function readConfig(configPath: string | undefined): ConfigFile | undefined {
  const file = findConfigFile(configPath);
  return file ? readConfigFile(file, ownExports) : undefined;
}

/** The settings in the config file. If that gives no key, `CI_ENCRYPTION_KEY` is used. */
export function settingsWithKey(configPath: string | undefined): Settings {
  const config = readConfig(configPath);
  const dotEnv = config?.dotEnv ?? readDotEnv(undefined);
  const given = withKeyFromEnvironment(config, dotEnv);
  const settings = checkWithPrevious(given, explainMissingKey(config, dotEnv));
  if (config) warnOfUnreadable(dotEnv, config.source);
  warnOfShortKey(settings);
  return settings;
}

/** What the config file exports, for a command that must be able to advise on a wrong config. */
export function uncheckedSettings(configPath: string | undefined): Record<string, unknown> {
  const config = readConfig(configPath);
  if (!config) throw configError(noConfigFile('--config'));
  warnOfUnreadable(config.dotEnv, config.source);
  return withKeyFromEnvironment(config, config.dotEnv);
}

function withKeyFromEnvironment(
  config: ConfigFile | undefined,
  dotEnv: DotEnv,
): Record<string, unknown> {
  const given = { ...config?.given };
  const [firstKey] = [given.encryption_key].flat();
  if (!firstKey) {
    given.encryption_key =
      process.env.CI_ENCRYPTION_KEY || dotEnv.variables.get('CI_ENCRYPTION_KEY')?.value;
  }
  return given;
}

function explainMissingKey(config: ConfigFile | undefined, dotEnv: DotEnv): string {
  if (config) return noKeyInFile(config.path, dotEnv);
  if (dotEnv.unreadable.length > 0) return keyIsUnreadable(dotEnv);
  return `encryption_key is not set by CI_ENCRYPTION_KEY. ${noConfigFile('--config')}`;
}

/**
 * The settings for a command that signs nothing, and so should run where no key is set. With
 * `tableVersion`, they name the table of that version of CodeIgniter, whatever sess_format is.
 */
export function settingsWithoutKey(
  configPath: string | undefined,
  tableVersion?: string,
): Settings {
  const config = readConfig(configPath);
  if (config) warnOfUnreadable(config.dotEnv, config.source);
  const settings = checkWithPrevious(
    { sess_id_length: 32, ...config?.given, encryption_key: newKey() },
    '',
  );
  if (!tableVersion) return settings;
  return {
    ...settings,
    sess_format: tableVersion === '4' ? 'ci4' : 'ci3',
    sharesPhpSessions: tableVersion !== '2',
  };
}
