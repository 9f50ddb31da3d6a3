import { chooseDriver } from '.';
import type { Settings } from '../lib/config/settings';
import { chooseFormat } from '../lib/formats';
import { CookieRepository } from '../lib/storage/cookie-repository';
import type { Repository } from '../lib/storage/repository';
import { requireStore, StoreDriver } from './store-driver';

/**
 * The repository for the driver and format that the settings name. The server-side ones are loaded
 * on demand, so that an app on the cookie driver loads none of their code.
 */
export function openRepository(settings: Settings): Repository {
  const Driver = chooseDriver(settings);
  if (settings.sharesPhpSessions) {
    const { openPhpStore } = require('./php-stores') as typeof import('./php-stores');
    const { PhpRepository } =
      require('../lib/storage/php-repository') as typeof import('../lib/storage/php-repository');
    return new PhpRepository(openPhpStore(Driver, settings), settings);
  }

  const store = Driver.openStore?.(settings);
  if (Driver.prototype instanceof StoreDriver) requireStore(store, Driver.name);
  if (!store) return new CookieRepository(settings, chooseFormat(settings, { serverSide: false }));

  const { connectionCharset, refusesNul } = store;
  const format = chooseFormat(settings, { serverSide: true, connectionCharset, refusesNul });
  if (settings.sess_user_key) {
    const { IndexedRepository } =
      require('../lib/users/indexed-repository') as typeof import('../lib/users/indexed-repository');
    return new IndexedRepository(store, settings, format);
  }
  const { StoreRepository } =
    require('../lib/storage/store-repository') as typeof import('../lib/storage/store-repository');
  return new StoreRepository(store, settings, format);
}
