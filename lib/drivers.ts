import { CookieDriver } from '../drivers/cookie';
import { DatabaseDriver } from '../drivers/database';
import { RedisDriver } from '../drivers/redis';
import { StoreDriver } from '../drivers/store';
import type { Settings } from './config/settings';
import { configError } from './errors';
import type { DriverClass } from './runtime';

const BY_NAME = { cookie: CookieDriver, database: DatabaseDriver, redis: RedisDriver };

/** The one place that knows all the drivers. */
export function chooseDriver({ sess_driver }: Settings): DriverClass {
  const Driver: DriverClass = typeof sess_driver === 'string' ? BY_NAME[sess_driver] : sess_driver;
  const { prototype } = Driver as { prototype?: unknown };
  if (Driver === CookieDriver || prototype instanceof CookieDriver) return Driver;
  if (prototype instanceof StoreDriver && Driver.openStore) return Driver;
  throw configError(
    'A class given as sess_driver must extend CookieDriver, DatabaseDriver or RedisDriver, ' +
      'or extend StoreDriver and have a static openStore().',
  );
}
