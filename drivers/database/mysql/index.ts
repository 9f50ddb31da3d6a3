import type { Database } from '../database';
import { PhpMySqlStore } from './php-store';
import { createTableSql } from './schema';
import { MySqlStore } from './store';
import { MySqlTableSearch } from './table-search';

/** MySQL and MariaDB, through mysql2. */
export const mysql: Database = {
  openStore: (settings) => new MySqlStore(settings),
  openPhpStore: (settings) => new PhpMySqlStore(settings),
  createTableSql,
  openTableSearch: (settings) => new MySqlTableSearch(settings),
};
