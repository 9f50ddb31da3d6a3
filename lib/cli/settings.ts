import * as ownExports from '..';
import { readDotEnv } from '../config/text-files';
import { findConfigFile, readConfigFile, whereLooked } from '../config/load';
import { checkWithPrevious } from '../config/previous';
import type { Settings } from '../config/settings';
import { newKey } from './init';

function fileSettings(named: string | undefined): Record<string, unknown> {
  const file = findConfigFile(named);
  return file ? readConfigFile(file, ownExports) : {};
}

export function settingsWithKey(named: string | undefined): Settings {
  const given = fileSettings(named);
  if (![given.encryption_key].flat()[0]) {
    given.encryption_key = process.env.CI_ENCRYPTION_KEY || readDotEnv().CI_ENCRYPTION_KEY;
  }
  const file = findConfigFile(named);
  const where = whereLooked(file, true);
  return checkWithPrevious(
    given,
    file ? where : `encryption_key is not set by CI_ENCRYPTION_KEY. ${where}`,
  );
}

/** For a command that signs nothing, and so should run where no key is set. */
export function settingsWithoutKey(named: string | undefined, tableVersion?: string): Settings {
  const settings = checkWithPrevious(
    { sess_id_length: 32, ...fileSettings(named), encryption_key: newKey() },
    '',
  );
  if (!tableVersion) return settings;
  return {
    ...settings,
    sess_format: tableVersion === '4' ? 'ci4' : 'ci3',
    sharesPhpSessions: tableVersion !== '2',
  };
}
