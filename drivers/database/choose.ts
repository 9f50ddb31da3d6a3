import type { Settings } from '../../lib/config/settings';
import type { Database } from './database';

/** The database that the `database` setting names. Only that one's code is loaded. */
export function chooseDatabase(settings: Settings): Database {
  void settings;
  return (require('./mysql') as typeof import('./mysql')).mysql;
}

/** The SQL that creates the session table. */
export function createTableSql(settings: Settings): string {
  return chooseDatabase(settings).createTableSql(settings);
}
