import type { Database } from '../database';
import { createTableSql } from './schema';

/** PostgreSQL, through pg. That package is loaded only when a pool of our own is opened. */
export const postgres: Database = {
  openStore(settings) {
    const { PostgresStore } = require('./store') as typeof import('./store');
    return new PostgresStore(settings);
  },
  openPhpStore(settings) {
    const { PhpPostgresStore } = require('./php-store') as typeof import('./php-store');
    return new PhpPostgresStore(settings);
  },
  createTableSql,
  openTableSearch(settings) {
    const { PostgresTableSearch } = require('./table-search') as typeof import('./table-search');
    return new PostgresTableSearch(settings);
  },
};
