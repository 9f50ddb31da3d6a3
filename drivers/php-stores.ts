import type { DriverClass, Settings } from '../lib/config/settings';
import { configError } from '../lib/model/errors';
import type { PhpStore } from '../lib/model/php-store';
import { warnOnce } from '../lib/model/warnings';
import { chooseDatabase } from './database/choose';
import { DatabaseDriver } from './database/driver';
import { FilesDriver } from './files/driver';
import { RedisDriver } from './redis/driver';

/** The drivers that CodeIgniter 3 and 4 have too, each with the store that works as PHP's does. */
const PHP_STORES: { Driver: DriverClass; open(settings: Settings): PhpStore }[] = [
  {
    Driver: FilesDriver,
    open(settings) {
      const { PhpFilesStore } = require('./files/php-store') as typeof import('./files/php-store');
      return new PhpFilesStore(settings);
    },
  },
  {
    Driver: DatabaseDriver,
    open: (settings) => chooseDatabase(settings).openPhpStore(settings),
  },
  {
    Driver: RedisDriver,
    open(settings) {
      const { PhpRedisStore } = require('./redis/php-store') as typeof import('./redis/php-store');
      return new PhpRedisStore(settings);
    },
  },
];

/** The store for the formats 'ci3' and 'ci4'. A user's subclass gets that of its base class. */
export function openPhpStore(chosen: DriverClass, settings: Settings): PhpStore {
  const base = PHP_STORES.find(
    ({ Driver }) => chosen === Driver || chosen.prototype instanceof Driver,
  );
  if (!base) {
    throw configError(
      `sess_format '${settings.sess_format}' needs sess_driver 'files', 'database' or 'redis'. ` +
        'Set the one that the PHP site uses.',
    );
  }
  if (chosen.openStore !== base.Driver.openStore) {
    warnOnce(
      chosen,
      'SESSION_UNUSED_SETTING',
      `The openStore() of your sess_driver class is not used with sess_format '${settings.sess_format}', ` +
        "whose records must be read and locked as PHP does. Remove it, or use the format 'native'.",
    );
  }
  return base.open(settings);
}
