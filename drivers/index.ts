import type { DriverClass, Settings } from '../lib/config/settings';
import { chooseFormat } from '../lib/formats';
import { configError } from '../lib/model/errors';
import type { Repository } from '../lib/storage/repository';
import { CookieDriver, cookieRepository } from './cookie';
import { DatabaseDriver } from './database/driver';
import { FilesDriver } from './files/driver';
import { RedisDriver } from './redis/driver';
import { StoreDriver } from './store-driver';

const BY_NAME = {
  cookie: CookieDriver,
  database: DatabaseDriver,
  redis: RedisDriver,
  files: FilesDriver,
};

/** The one place that knows all the drivers. */
export function chooseDriver({ sess_driver }: Settings): DriverClass & typeof CookieDriver {
  const Driver: DriverClass = typeof sess_driver === 'string' ? BY_NAME[sess_driver] : sess_driver;
  const { prototype } = Driver as { prototype?: unknown };
  const isCookie = Driver === CookieDriver || prototype instanceof CookieDriver;
  if (isCookie || (prototype instanceof StoreDriver && Driver.openStore)) {
    return Driver as typeof CookieDriver;
  }
  throw configError(
    'A class given as sess_driver must extend CookieDriver, DatabaseDriver, RedisDriver or FilesDriver, ' +
      'or extend StoreDriver and have a static openStore().',
  );
}

export function openRepository(settings: Settings): Repository {
  const Driver = chooseDriver(settings);
  // Each repository is loaded on demand, so that a cookie app loads none of the server-side code.
  if (settings.sharesPhpSessions) {
    const { openPhpStore } = require('./php-stores') as typeof import('./php-stores');
    const { PhpRepository } =
      require('../lib/storage/php-repository') as typeof import('../lib/storage/php-repository');
    return new PhpRepository(openPhpStore(Driver, settings), settings);
  }
  const store = Driver.openStore?.(settings);
  if (!store) return cookieRepository(settings);
  const { StoreRepository } =
    require('../lib/storage/store-repository') as typeof import('../lib/storage/store-repository');
  const format = chooseFormat(settings, {
    serverSide: true,
    connectionCharset: store.connectionCharset,
  });
  return new StoreRepository(store, settings, format);
}
