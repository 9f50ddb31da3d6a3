import type { Settings } from '../../lib/config/settings';
import type { SessionStore } from '../../lib/model/store';
import { StoreDriver } from '../store-driver';
import { chooseDatabase } from './choose';

/** Keeps the items in CodeIgniter's `ci_sessions` table, on MySQL, MariaDB or PostgreSQL. */
export class DatabaseDriver extends StoreDriver {
  static openStore(settings: Settings): SessionStore {
    return chooseDatabase(settings).openStore(settings);
  }
}
