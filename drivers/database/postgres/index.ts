import type { Database } from '../database';
import { PhpPostgresStore } from './php-store';
import { createTableSql } from './schema';
import { PostgresStore } from './store';
import { PostgresTableSearch } from './table-search';

/** PostgreSQL, through pg. That package is loaded only when a pool of our own is opened. */
export const postgres: Database = {
  openStore: (settings) => new PostgresStore(settings),
  openPhpStore: (settings) => new PhpPostgresStore(settings),
  createTableSql,
  openTableSearch: (settings) => new PostgresTableSearch(settings),
};
