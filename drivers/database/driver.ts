import type { DriverClass, Settings } from '../../lib/config/settings';
import type { PhpStore } from '../../lib/model/php-store';
import type { SessionStore } from '../../lib/model/store';
import { OPEN_PHP_STORE, StoreDriver, warnOfOwnStore } from '../store-driver';
import type { Database } from './database';

// The folders mysql/ and postgres/ each have two stores. store.ts has the SQL that reads, writes and
// deletes a row of our own table or CodeIgniter 2's, and php-store.ts that for CodeIgniter 3's or 4's.
// ../store-driver.ts says which repository loads, saves and ends sessions in each.

/** Keeps the items in CodeIgniter's `ci_sessions` table, on MySQL, MariaDB or PostgreSQL. */
export class DatabaseDriver extends StoreDriver {
  static openStore(settings: Settings): SessionStore {
    return loadDatabase(settings).openStore(settings);
  }

  /** @internal */
  static override readonly [OPEN_PHP_STORE] = function (
    this: unknown,
    settings: Settings,
  ): PhpStore {
    warnOfOwnStore(this as DriverClass, DatabaseDriver, settings);
    return loadDatabase(settings).openPhpStore(settings);
  };
}

function loadDatabase(settings: Settings): Database {
  const { chooseDatabase } = require('./choose') as typeof import('./choose');
  return chooseDatabase(settings);
}
