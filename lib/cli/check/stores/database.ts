// Looks for a session's row in every table on the configured server that has CodeIgniter's columns.
import { MySqlClient, type Parameter } from '../../../../drivers/database/mysql/client';
import { DatabaseDriver } from '../../../../drivers/database/driver';
import { quoteName } from '../../../../drivers/database/mysql/schema';
import type { Settings } from '../../../config/settings';
import { hasCode } from '../../../model/errors';
import { StoreRunner } from '../../../storage/store-runner';
import type { Fix } from '../config';
import type { FoundRecord, StoreSearch, Wanted } from './search';

/** Runs a statement, and gives each value of its rows as text. */
type Query = (sql: string, values: Parameter[]) => Promise<string[][]>;

interface Table {
  /** As a setting names it: with its database, unless that is the connection's own. */
  name: string;
  idColumn: string;
}

const CI2_COLUMNS = ['session_id', 'ip_address', 'user_agent', 'last_activity', 'user_data'];
const CI3_COLUMNS = ['id', 'ip_address', 'timestamp', 'data'];

export const databaseSearch: StoreSearch = {
  driver: 'database',
  Driver: DatabaseDriver,
  hasAddressInKey: false,
  canSearch: ({ database }, isConfigured) => isConfigured || Boolean(database),
  meansWrongPlace: (error) => hasCode(error, 'SESSION_TABLE'),

  find(settings, wanted) {
    return withQuery(settings, async (query) => {
      const records: FoundRecord[] = [];
      for (const table of await sessionTables(query, settings)) {
        // This user may be allowed to see a table and not to read it.
        const rows = await selectRows(query, table, wanted).catch(() => []);
        const place = fixesFor(table, settings);
        records.push(...rows.map((row) => toRecord(row, table, place, settings)));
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

async function withQuery<T>(settings: Settings, work: (query: Query) => Promise<T>): Promise<T> {
  // Under another driver, sess_save_path is not the name of a table.
  const client = new MySqlClient({ ...settings, sess_save_path: '' });
  const store = { ready: async () => {}, close: client.close.bind(client) };
  const runner = new StoreRunner(store, settings.sess_store_timeout);
  const query: Query = async (sql, values) => {
    const result = await runner.run((deadline) => client.execute(sql, values, deadline));
    return Array.isArray(result) ? result.map((row: unknown[]) => row.map(String)) : [];
  };
  try {
    return await work(query);
  } finally {
    void runner.close();
  }
}

/** The tables with the columns of the settings' version, those of the connection's database first. */
async function sessionTables(query: Query, { sharesPhpSessions }: Settings): Promise<Table[]> {
  const columns = sharesPhpSessions ? CI3_COLUMNS : CI2_COLUMNS;
  const rows = await query(
    'SELECT table_schema, table_name, table_schema <=> DATABASE() own FROM information_schema.columns ' +
      `WHERE column_name IN (${placeholders(columns)}) GROUP BY table_schema, table_name ` +
      `HAVING COUNT(*) >= ${columns.length} ORDER BY own DESC`,
    columns,
  );
  return rows.map(([database, table, isOwn]) => ({
    name: isOwn === '1' ? table! : `${database}.${table}`,
    idColumn: columns[0]!,
  }));
}

/** The stored ID and the address of each wanted row. */
function selectRows(query: Query, table: Table, wanted: Wanted): Promise<string[][]> {
  // Version 4 puts the cookie's name before an ID.
  const values = wanted.ids.flatMap((id) => [id, `${wanted.cookieName}:${id}`]);
  const conditions = values.length > 0 ? [`${table.idColumn} IN (${placeholders(values)})`] : [];
  if (wanted.userAgent && table.idColumn === 'session_id') {
    conditions.push('user_agent = ?');
    values.push(wanted.userAgent);
  }
  if (conditions.length === 0) return Promise.resolve([]);
  const from = `FROM ${quoteName(table.name)} WHERE ${conditions.join(' OR ')}`;
  return query(`SELECT ${table.idColumn}, ip_address ${from}`, values);
}

function toRecord(row: string[], table: Table, place: Fix[], settings: Settings): FoundRecord {
  const [storedId = '', ip_address] = row;
  const id = storedId.slice(storedId.lastIndexOf(':') + 1);
  const sql = `DELETE FROM ${quoteName(table.name)} WHERE ${table.idColumn} = ?`;
  return {
    id,
    where: `the table ${table.name}`,
    places: [place],
    format: id === storedId ? 'ci3' : 'ci4',
    ip_address,
    async remove() {
      await withQuery(settings, (query) => query(sql, [storedId]));
    },
  };
}

function fixesFor({ name }: Table, settings: Settings): Fix[] {
  const configured = settings.sess_save_path || settings.sess_table_name;
  if (name === configured) return [];
  return [{ setting: tableSetting(settings), value: name, reason: "PHP's row is in that table." }];
}

/** `sess_save_path` wins over `sess_table_name`, and is the name that versions 3 and 4 use. */
function tableSetting({ sess_save_path, sharesPhpSessions }: Settings): string {
  return sess_save_path || sharesPhpSessions ? 'sess_save_path' : 'sess_table_name';
}

function placeholders(values: unknown[]): string {
  return values.map(() => '?').join(',');
}
