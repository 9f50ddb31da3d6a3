// Tables and pools on the PostgreSQL that all test files share.
import { randomBytes } from 'node:crypto';
import pg from 'pg';
import { server } from './machine.mjs';
import { fixture, onCleanUp } from './site.mjs';

let pool;

/** Runs SQL and gives the rows. All calls share one connection, since each new one is a process. */
export async function pgSql(text, values) {
  const { url } = await server('postgres');
  // When a test kills the server, the pool reports an error, and later connects again.
  pool ??= new pg.Pool({ connectionString: url, max: 1, allowExitOnIdle: true }).on(
    'error',
    () => {},
  );
  const { rows } = await pool.query(text, values);
  return rows;
}

/**
 * The table of a version of CodeIgniter, as it was recorded, after any `edit` of its SQL.
 * `query` runs that SQL.
 */
export async function createPgTable(
  version,
  { sess_match_ip = false, edit = (sql) => sql, query = pgSql } = {},
) {
  const name = `test_${randomBytes(6).toString('hex')}`;
  const { ddl } = fixture('recorded/postgresql').find(
    (entry) =>
      entry.ddl && entry.codeigniter.startsWith(version) && entry.sess_match_ip === sess_match_ip,
  );
  await query(edit(ddl.join(';')).replaceAll('ci_sessions', name));
  onCleanUp(() => pgSql(`DROP TABLE IF EXISTS ${name}`));
  return name;
}

/** Inserts a row that is given as `row_to_json()` gives it. */
export function insertPgRow(table, row) {
  return pgSql(`INSERT INTO ${table} SELECT * FROM json_populate_record(NULL::${table}, $1)`, [
    row,
  ]);
}

/** A pool such as an app might have: it parses every type in its own way, and has no 'error' listener. */
export async function pgAppPool(options) {
  const pool = new pg.Pool({
    connectionString: (await server('postgres')).url,
    types: { getTypeParser: () => () => 'parsed by the app' },
    ...options,
  });
  onCleanUp(() => void pool.end());
  return pool;
}

/** A connection that stays open until the test ends, to hold a lock. */
export async function pgConnection(url) {
  const client = new pg.Client(url ?? (await server('postgres')).url).on('error', () => {});
  await client.connect();
  onCleanUp(() => client.end());
  return client;
}

/** The native format or version 2's. `via` names the server to connect to. */
export function postgres(title, { via = 'postgres', ownPool, settings } = {}) {
  return {
    title,
    tools: ['postgres'],
    server: () => server(via),
    async prepare() {
      const edit = (sql) => `${sql}; CREATE INDEX ON ci_sessions (last_activity)`;
      const name = await createPgTable(2, { edit });
      const { url } = await server(via);
      const database = ownPool ? await pgAppPool({ connectionString: url }) : url;
      return {
        settings: { sess_use_database: true, sess_table_name: name, database, ...settings },
        ids: async () =>
          (await pgSql(`SELECT session_id FROM ${name}`)).map((row) => row.session_id),
      };
    },
  };
}
