import type { DriverClass, Settings } from '../lib/config/settings';
import { configError } from '../lib/model/errors';
import type { Repository } from '../lib/storage/repository';
import { CookieDriver, cookieRepository } from './cookie';
import { DatabaseDriver } from './database/driver';
import { FilesDriver } from './files/driver';
import { RedisDriver } from './redis/driver';
import { phpRepository, StoreDriver, storeRepository } from './store-driver';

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
  if (settings.sharesPhpSessions) return phpRepository(Driver, settings);
  const store = Driver.openStore?.(settings);
  return store ? storeRepository(store, settings) : cookieRepository(settings);
}
