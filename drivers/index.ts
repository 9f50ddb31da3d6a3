import type { DriverClass, Settings } from '../lib/config/settings';
import { configError } from '../lib/model/errors';
import { CookieDriver } from './cookie';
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

/** The class of `ctx.session` that `sess_driver` names. Throws if it is a class that cannot serve. */
export function chooseDriver({ sess_driver }: Settings): DriverClass & typeof CookieDriver {
  const Driver: DriverClass = typeof sess_driver === 'string' ? BY_NAME[sess_driver] : sess_driver;
  const { prototype } = Driver as { prototype?: unknown };
  const isCookieDriver = Driver === CookieDriver || prototype instanceof CookieDriver;
  const isStoreDriver = prototype instanceof StoreDriver && Driver.openStore !== undefined;
  if (isCookieDriver || isStoreDriver) return Driver as typeof CookieDriver;
  throw configError(
    'A class given as sess_driver must extend CookieDriver, DatabaseDriver, RedisDriver or FilesDriver, ' +
      'or extend StoreDriver and have a static openStore().',
  );
}
