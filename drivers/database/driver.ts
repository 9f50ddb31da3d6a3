import type { Settings } from '../../lib/config/settings';
import type { SharedStore } from '../../lib/model/shared-store';
import type { SessionStore } from '../../lib/model/store';
import { OPEN_SHARED, StoreDriver } from '../store-driver';

/** Keeps the items in CodeIgniter's `ci_sessions` table, on MySQL or MariaDB. */
export class DatabaseDriver extends StoreDriver {
  static openStore(settings: Settings): SessionStore {
    return new (require('./store') as typeof import('./store')).MySqlStore(settings);
  }

  static [OPEN_SHARED](settings: Settings): SharedStore {
    return new (require('./shared-store') as typeof import('./shared-store')).SharedTable(settings);
  }
}
