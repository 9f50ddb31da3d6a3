import type { DriverClass, Settings } from '../lib/config/settings';
import { notADriverError, OPEN_REPOSITORY } from '../lib/session/ci-session';
import type { Repository } from '../lib/storage/repository';
import type { UserSessions } from '../lib/users/user-sessions';
import { CookieDriver } from './cookie';
import { DatabaseDriver } from './database/driver';
import { FilesDriver } from './files/driver';
import { RedisDriver } from './redis/driver';

const BY_NAME = {
  cookie: CookieDriver,
  database: DatabaseDriver,
  redis: RedisDriver,
  files: FilesDriver,
};

/** The class of `ctx.session` that `sess_driver` names. Throws if it is a class of another kind. */
export function chooseDriver({ sess_driver }: Settings): DriverClass & typeof CookieDriver {
  const Driver: DriverClass = typeof sess_driver === 'string' ? BY_NAME[sess_driver] : sess_driver;
  if (!(OPEN_REPOSITORY in Driver)) throw notADriverError();
  return Driver as typeof CookieDriver;
}

/** The repository of the driver that these settings name. */
export function openRepository(settings: Settings, users?: UserSessions): Repository {
  return chooseDriver(settings)[OPEN_REPOSITORY](settings, users);
}
