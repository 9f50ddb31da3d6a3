import type { Settings } from '../../lib/config/settings';
import type { PhpStore } from '../../lib/model/php-store';
import type { SessionStore } from '../../lib/model/store';

/** One kind of database server. Each has a folder, whose `index.ts` implements this. */
export interface Database {
  /** The store for the native format and those of CodeIgniter 2. */
  openStore(settings: Settings): SessionStore;
  /** The store for the formats 'ci3' and 'ci4'. */
  openPhpStore(settings: Settings): PhpStore;
  /** The SQL that creates the table for the format of these settings. It needs no connection. */
  createTableSql(settings: Settings): string;
}
