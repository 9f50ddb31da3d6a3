// The stores of CodeIgniter 3 and 4. `put`, `data` and `idle` reach a record as PHP would name it.
import {
  existsSync,
  readdirSync,
  readFileSync,
  statSync,
  utimesSync,
  writeFileSync,
} from 'node:fs';
import { join } from 'node:path';
import { Redis } from 'ioredis';
import { clock } from './clock.mjs';
import { server } from './machine.mjs';
import { createPgTable, pgSql } from './postgres.mjs';
import { scratchFolder } from './servers.mjs';
import { onCleanUp } from './site.mjs';
import { sql, uniqueName } from './stores.mjs';

export async function createSharedTable(version, { key = 'id', data = 'blob' } = {}) {
  const name = uniqueName();
  const time = version === 3 ? 'int(10) unsigned DEFAULT 0' : 'timestamp DEFAULT CURRENT_TIMESTAMP';
  await sql(
    `CREATE TABLE ?? (id varchar(128) NOT NULL, ip_address varchar(45) NOT NULL,
      timestamp ${time} NOT NULL, data ${data} NOT NULL, PRIMARY KEY (${key}), KEY (timestamp))
      CHARSET=utf8mb4`,
    [name],
  );
  onCleanUp(() => sql('DROP TABLE IF EXISTS ??', [name]));
  return name;
}

const STORES = {
  async files() {
    const folder = scratchFolder();
    const file = (id) => join(folder, `ci_session${id}`);
    return {
      settings: { sess_driver: 'files', sess_save_path: folder },
      folder,
      ids: async () => readdirSync(folder).map((name) => name.slice('ci_session'.length)),
      data: async (id) => (existsSync(file(id)) ? readFileSync(file(id), 'latin1') : undefined),
      idle: async (id) => clock.now() - statSync(file(id)).mtimeMs / 1000,
      async put(id, data, idle = 0) {
        writeFileSync(file(id), data, { encoding: 'latin1', mode: 0o600 });
        utimesSync(file(id), clock.now() - idle, clock.now() - idle);
      },
    };
  },

  async mariadb(version) {
    const table = await createSharedTable(version, { data: 'mediumblob' });
    const prefix = version === 4 ? 'ci_session:' : '';
    const [given, stored] =
      version === 4 ? ['FROM_UNIXTIME(?)', 'UNIX_TIMESTAMP(timestamp)'] : ['?', 'timestamp'];
    const row = async (id) =>
      (await sql(`SELECT data, ${stored} time FROM ?? WHERE id = ?`, [table, prefix + id]))[0];
    return {
      settings: {
        sess_driver: 'database',
        sess_save_path: table,
        database: (await server('mariadb')).url,
      },
      ids: async () =>
        (await sql('SELECT id FROM ??', [table])).map(({ id }) => id.slice(prefix.length)),
      data: async (id) => (await row(id))?.data.toString('latin1'),
      idle: async (id) => clock.now() - (await row(id)).time,
      put: (id, data, idle = 0) =>
        sql(`REPLACE INTO ?? VALUES (?, '127.0.0.1', ${given}, ?)`, [
          table,
          prefix + id,
          clock.now() - idle,
          Buffer.from(data, 'latin1'),
        ]),
    };
  },

  async redis(_, { serverName = 'redis', db = 2 } = {}) {
    const { url, port } = await server(serverName);
    const client = new Redis(url, { db });
    onCleanUp(() => client.disconnect());
    const prefix = `${uniqueName()}:`;
    return {
      settings: {
        sess_driver: 'redis',
        sess_save_path: `tcp://127.0.0.1:${port}?database=${db}&prefix=${prefix}`,
      },
      prefix,
      client,
      ids: async () => (await client.keys(`${prefix}*`)).map((key) => key.slice(prefix.length)),
      data: async (id) => (await client.getBuffer(prefix + id))?.toString('latin1'),
      idle: async (id) => 7200 - (await client.ttl(prefix + id)),
      put: (id, data, idle = 0) =>
        idle < 7200
          ? client.set(prefix + id, Buffer.from(data, 'latin1'), 'EX', 7200 - idle)
          : client.del(prefix + id),
    };
  },

  async postgres(version, { via = 'postgres', ...tableOptions } = {}) {
    const table = await createPgTable(version, tableOptions);
    const prefix = version === 4 ? 'ci_session:' : '';
    const [given, stored, bytes] =
      version === 4
        ? ['to_timestamp($2)', 'extract(epoch FROM timestamp)', 'data']
        : ['$2', 'timestamp', "decode(data, 'base64')"];
    const select = `SELECT ${bytes} AS data, ${stored} AS time FROM ${table} WHERE id = $1`;
    const row = async (id) => (await pgSql(select, [prefix + id]))[0];
    return {
      settings: {
        sess_driver: 'database',
        sess_save_path: table,
        database: (await server(via)).url,
      },
      ids: async () =>
        (await pgSql(`SELECT id FROM ${table}`)).map(({ id }) => id.slice(prefix.length)),
      data: async (id) => (await row(id))?.data.toString('latin1'),
      idle: async (id) => clock.now() - (await row(id)).time,
      async put(id, text, idle = 0) {
        const data = Buffer.from(text, 'latin1');
        await pgSql(`DELETE FROM ${table} WHERE id = $1`, [prefix + id]);
        await pgSql(`INSERT INTO ${table} VALUES ($1, '127.0.0.1', ${given}, $3)`, [
          prefix + id,
          clock.now() - idle,
          version === 4 ? data : data.toString('base64'),
        ]);
      },
    };
  },
};

export function sharedIn(version, options) {
  return Object.entries(STORES).map(([store, prepare]) => ({
    title: `ci${version} on ${store}`,
    store,
    version,
    missing: null,
    tools: store === 'files' ? [] : [store],
    server: () => ({}),
    async prepare() {
      const storage = await prepare(version, options);
      const format = { ci_version: version, sess_format: `ci${version}`, sess_id_length: 32 };
      return {
        ...storage,
        settings: { ...storage.settings, ...format, encryption_key: undefined },
      };
    },
  }));
}

/** The store of this name, for one version. */
export function sharedOn(name, version, options) {
  return sharedIn(version, options).find(({ store }) => store === name);
}

export const SHARED = [...sharedIn(3), ...sharedIn(4)];

export const SHARDED = {
  ...sharedIn(3, { serverName: 'sharded', db: 0 }).find(({ store }) => store === 'redis'),
  title: 'ci3 on a Redis cluster behind one address',
};
