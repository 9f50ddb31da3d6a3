import type { Database } from '../database';
import { createTableSql } from './schema';

/** MySQL and MariaDB, through mysql2. */
export const mysql: Database = {
  openStore(settings) {
    const { MySqlStore } = require('./store') as typeof import('./store');
    return new MySqlStore(settings);
  },
  openPhpStore(settings) {
    const { PhpMySqlStore } = require('./php-store') as typeof import('./php-store');
    return new PhpMySqlStore(settings);
  },
  createTableSql,
  openTableSearch(settings) {
    const { MySqlTableSearch } = require('./table-search') as typeof import('./table-search');
    return new MySqlTableSearch(settings);
  },
};
