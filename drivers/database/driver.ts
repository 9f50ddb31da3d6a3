import type { Settings } from '../../lib/config/settings';
import type { PhpStore } from '../../lib/model/php-store';
import type { SessionStore } from '../../lib/model/store';
import { OPEN_SHARED, StoreDriver } from '../store-driver';

/** Keeps the items in CodeIgniter's `ci_sessions` table, on MySQL or MariaDB. */
export class DatabaseDriver extends StoreDriver {
  static openStore(settings: Settings): SessionStore {
    return new (require('./store') as typeof import('./store')).MySqlStore(settings);
  }

  static [OPEN_SHARED](settings: Settings): PhpStore {
    return new (require('./php-store') as typeof import('./php-store')).PhpMySqlStore(settings);
  }
}
