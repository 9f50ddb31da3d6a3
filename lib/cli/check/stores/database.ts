// Looks for a session's row in every table that has CodeIgniter's columns, and that the configured
// connection can read.
import { chooseDatabase } from '../../../../drivers/database/choose';
import type { RowFilter, TableSearch } from '../../../../drivers/database/database';
import { DatabaseDriver } from '../../../../drivers/database/driver';
import type { Settings } from '../../../config/settings';
import { hasCode } from '../../../model/errors';
import { StoreRunner } from '../../../storage/store-runner';
import type { Fix } from '../config';
import type { FoundRecord, StoreSearch, Wanted } from './search';

/** The first column of each has the ID. */
const CI2_COLUMNS = ['session_id', 'ip_address', 'user_agent', 'last_activity', 'user_data'];
const CI3_COLUMNS = ['id', 'ip_address', 'timestamp', 'data'];

export const databaseSearch: StoreSearch = {
  driver: 'database',
  Driver: DatabaseDriver,
  hasAddressInKey: false,
  canSearch: ({ database }, isConfigured) => isConfigured || Boolean(database),
  meansWrongPlace: (error) => hasCode(error, 'SESSION_TABLE'),

  find(settings, wanted) {
    return withSearch(settings, async (search, runner) => {
      const columns = settings.sharesPhpSessions ? CI3_COLUMNS : CI2_COLUMNS;
      const idColumn = columns[0]!;
      const records: FoundRecord[] = [];
      const tables = await runner.run((deadline) => search.tablesWith(columns, deadline));
      for (const table of tables) {
        for (const filter of filtersFor(table, idColumn, wanted)) {
          const selecting = runner.run((deadline) => search.select(filter, idColumn, deadline));
          // This user may be allowed to see a table and not to read it.
          const rows = await selecting.catch(() => []);
          records.push(...rows.map((row) => toRecord(row, table, idColumn, settings)));
        }
      }
      return records;
    });
  },

  adviceIfMissing(settings) {
    return (
      "No table that this connection can read has its row. Set database to the site's own server " +
      `and database, and ${tableSetting(settings)} to the site's table, with any table prefix. ` +
      "Also see that sess_driver is the site's."
    );
  },
};

async function withSearch<T>(
  settings: Settings,
  work: (search: TableSearch, runner: StoreRunner) => Promise<T>,
): Promise<T> {
  // Under another driver, sess_save_path is not the name of a table.
  const search = chooseDatabase(settings).openTableSearch({ ...settings, sess_save_path: '' });
  const store = { ready: async () => {}, close: search.close.bind(search) };
  const runner = new StoreRunner(store, settings.sess_store_timeout);
  try {
    return await work(search, runner);
  } finally {
    void runner.close();
  }
}

/** The ways to find the wanted rows in a table. A row that fits two is found twice, which does no harm. */
function filtersFor(table: string, idColumn: string, wanted: Wanted): RowFilter[] {
  // Version 4 puts the cookie's name before an ID.
  const ids = wanted.ids.flatMap((id) => [id, `${wanted.cookieName}:${id}`]);
  const filters: RowFilter[] = ids.length > 0 ? [{ table, column: idColumn, values: ids }] : [];
  if (wanted.userAgent && idColumn === 'session_id') {
    filters.push({ table, column: 'user_agent', values: [wanted.userAgent] });
  }
  return filters;
}

function toRecord(row: string[], table: string, idColumn: string, settings: Settings): FoundRecord {
  const [storedId = '', ip_address] = row;
  const id = storedId.slice(storedId.lastIndexOf(':') + 1);
  const filter = { table, column: idColumn, values: [storedId] };
  return {
    id,
    where: `the table ${table}`,
    places: [fixesFor(table, settings)],
    format: id === storedId ? 'ci3' : 'ci4',
    ip_address,
    remove: () =>
      withSearch(settings, (search, runner) =>
        runner.run((deadline) => search.remove(filter, deadline)),
      ),
  };
}

function fixesFor(table: string, settings: Settings): Fix[] {
  const configured = settings.sess_save_path || settings.sess_table_name;
  if (table === configured) return [];
  return [{ setting: tableSetting(settings), value: table, reason: "PHP's row is in that table." }];
}

/** `sess_save_path` wins over `sess_table_name`, and is the name that versions 3 and 4 use. */
function tableSetting({ sess_save_path, sharesPhpSessions }: Settings): string {
  return sess_save_path || sharesPhpSessions ? 'sess_save_path' : 'sess_table_name';
}
