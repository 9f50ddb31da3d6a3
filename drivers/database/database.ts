import type { Settings } from '../../lib/config/settings';
import type { PhpStore } from '../../lib/model/php-store';
import type { Deadline, SessionStore } from '../../lib/model/store';

/** One kind of database server. Each has a folder, whose `index.ts` implements this. */
export interface Database {
  /** The store for the native format and those of CodeIgniter 2. */
  openStore(settings: Settings): SessionStore;
  /** The store for the formats 'ci3' and 'ci4'. */
  openPhpStore(settings: Settings): PhpStore;
  /** The SQL that creates the table for the format of these settings. It needs no connection. */
  createTableSql(settings: Settings): string;
  openTableSearch(settings: Settings): TableSearch;
}

/** Asks for the rows in which `column` has one of `values`. There is at least one value. */
export interface RowFilter {
  table: string;
  column: string;
  values: string[];
}

/** For `ci-session check`: reaches rows in any table, whichever one the settings name. */
export interface TableSearch {
  /** The tables that have all these columns, as a setting would name them. Those with a short name come first. */
  tablesWith(columns: string[], deadline: Deadline): Promise<string[]>;
  /** The values of `idColumn` and `ip_address` in each of these rows. */
  select(rows: RowFilter, idColumn: string, deadline: Deadline): Promise<string[][]>;
  remove(rows: RowFilter, deadline: Deadline): Promise<void>;
  close(deadline: Deadline): Promise<void>;
}
