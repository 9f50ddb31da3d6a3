// Each way to store sessions. `prepare()` gives fresh storage, its settings, and a look inside.
import { randomBytes } from 'node:crypto';
import { readdirSync } from 'node:fs';
import { Redis } from 'ioredis';
import { DatabaseDriver, FilesDriver, RedisDriver, StoreDriver } from 'koa-ci-session';
import mysql from 'mysql2/promise';
import { describeWith, server } from './machine.mjs';
import { postgres } from './postgres.mjs';
import { connectCluster, scratchFolder } from './servers.mjs';
import { onCleanUp, startSite } from './site.mjs';

export const uniqueName = () => `test_${randomBytes(6).toString('hex')}`;

export async function sql(text, values) {
  const connection = await mysql.createConnection((await server('mariadb')).url);
  const [rows] = await connection.query(text, values).finally(() => connection.end());
  return rows;
}

/** CodeIgniter's table, as its user guide has it. */
export async function createTable({
  name = uniqueName(),
  engine = 'InnoDB',
  charset = 'utf8mb4',
  ip = 'varchar(45)',
  agent = 'varchar(120)',
  data = 'text NOT NULL',
} = {}) {
  await sql(
    `CREATE TABLE ?? (
      session_id varchar(40) DEFAULT '0' NOT NULL, ip_address ${ip} DEFAULT '0' NOT NULL,
      user_agent ${agent} NOT NULL, last_activity int(10) unsigned DEFAULT 0 NOT NULL,
      user_data ${data}, PRIMARY KEY (session_id), KEY last_activity_idx (last_activity)
    ) ENGINE=${engine} CHARSET=${charset}`,
    [name],
  );
  onCleanUp(() => sql('DROP TABLE IF EXISTS ??', [name]));
  return name;
}

/** A pool such as an app might have: not strict, and with options that change every result. */
export async function appPool(options) {
  const pool = mysql.createPool({
    uri: (await server('mariadb')).url,
    nestTables: true,
    namedPlaceholders: true,
    supportBigNumbers: true,
    bigNumberStrings: true,
    flags: ['-FOUND_ROWS'],
    ...options,
  });
  pool.pool.on('connection', (connection) => connection.query("SET sql_mode = ''", () => {}));
  onCleanUp(() => pool.end().catch(() => {}));
  return pool;
}

export function database(title, { table, ownPool, settings } = {}) {
  return {
    title,
    tools: ['mariadb'],
    server: () => server('mariadb'),
    async prepare() {
      const name = await createTable(table);
      const pool = ownPool && (await appPool());
      const database = pool || (await server('mariadb')).url;
      return {
        settings: { sess_use_database: true, sess_table_name: name, database, ...settings },
        ids: async () =>
          (await sql('SELECT session_id FROM ??', [name])).map((row) => row.session_id),
      };
    },
  };
}

function redisStore(title, name, connect) {
  return {
    title,
    tools: ['redis'],
    server: () => server(name),
    async prepare() {
      const { url, nodes } = await server(name);
      const client = connect(url ?? nodes);
      onCleanUp(() => client.disconnect());
      await client.ping();
      const prefix = uniqueName();
      const keys = async () => {
        const masters = client.isCluster ? client.nodes('master') : [client];
        return (await Promise.all(masters.map((node) => node.keys(`${prefix}:*`)))).flat();
      };
      return {
        settings: { sess_driver: 'redis', sess_table_name: prefix, redis: url ?? client },
        ids: async () => (await keys()).map((key) => key.slice(prefix.length).replace(/\W/g, '')),
        keys,
        client,
      };
    },
  };
}

export function cookie(title, settings = {}) {
  return { title, tools: [], prepare: async () => ({ settings }) };
}

export const SIGNED = cookie('signed cookie');
export const ENCRYPTED = cookie('encrypted cookie', { sess_encrypt_cookie: true });
export const MARIADB = database('MariaDB');
export const MYISAM = database("MariaDB: latin1 MyISAM, on the app's non-strict pool", {
  table: { engine: 'MyISAM', charset: 'latin1' },
  ownPool: true,
});
export const UTF8MB3 = database('MariaDB: three-byte utf8', { table: { charset: 'utf8mb3' } });
export const POSTGRES = postgres('PostgreSQL');
export const PGBOUNCER = postgres('PostgreSQL through PgBouncer', { via: 'pgbouncer' });
export const PG_APP_POOL = postgres("PostgreSQL, on the app's pool", { ownPool: true });
export const REDIS = redisStore('Redis', 'redis', (url) => new Redis(url).on('error', () => {}));
export const CLUSTER = redisStore('Redis Cluster', 'cluster', connectCluster);

export const FILES = {
  title: 'files',
  tools: [],
  server: () => ({}),
  async prepare() {
    const folder = scratchFolder();
    const names = () => readdirSync(folder).filter((name) => !name.startsWith('.'));
    return {
      settings: { sess_driver: 'files', sess_save_path: folder },
      ids: async () => names().map((name) => name.split('.').at(-1)),
      folder,
    };
  },
};

/** A store of a user's own, as release 1.1 documented it. `around` is as for `watched()`. */
export function ownStore(records, around = (_, call) => call()) {
  const methods = {
    read: async (ids) => ids.map((id) => records.get(id)).find(Boolean),
    async insert(record) {
      if (!records.has(record.session_id)) records.set(record.session_id, record);
    },
    async replace(previous, next) {
      if (records.get(previous.session_id)?.user_data !== previous.user_data) return false;
      records.delete(previous.session_id);
      records.set(next.session_id, next);
      return true;
    },
    remove: async (id) => records.delete(id),
    async collect(before, limit) {
      const expired = [...records.values()].filter((record) => record.last_activity < before);
      return expired.slice(0, limit).filter((record) => records.delete(record.session_id)).length;
    },
  };
  const wrapped = Object.entries(methods).map(([name, method]) => [
    name,
    (...args) => around(name, () => method(...args)),
  ]);
  return class extends StoreDriver {
    static openStore = () => Object.fromEntries(wrapped);
  };
}

export const OWN_STORE = {
  title: "a user's own store",
  tools: [],
  async prepare() {
    const records = new Map();
    return { settings: { sess_driver: ownStore(records) }, ids: async () => [...records.keys()] };
  },
};

/** Each kind of store for the native format, once. */
export const STORES = [MARIADB, POSTGRES, REDIS, FILES, OWN_STORE];
export const COOKIES = [SIGNED, ENCRYPTED];
export const SERVERS = [MARIADB, MYISAM, POSTGRES, PGBOUNCER, REDIS, CLUSTER, FILES];
export const DRIVERS = [...COOKIES, MARIADB, POSTGRES, REDIS, FILES];

export const LEGACY = [
  cookie('ci2.2 cookie', { sess_format: 'ci2.2' }),
  cookie('ci2.2 encrypted cookie', { sess_format: 'ci2.2', sess_encrypt_cookie: true }),
  cookie('ci2.1 cookie', { sess_format: 'ci2.1' }),
  ...['ci2.2', 'ci2.1'].flatMap((sess_format) => [
    database(`${sess_format} database`, { settings: { sess_format } }),
    database(`${sess_format} database, encrypted`, {
      settings: { sess_format, sess_encrypt_cookie: true },
    }),
  ]),
  postgres('ci2.2 on PostgreSQL', { settings: { sess_format: 'ci2.2' } }),
  postgres('ci2.1 on PostgreSQL, encrypted', {
    settings: { sess_format: 'ci2.1', sess_encrypt_cookie: true },
  }),
];

const legacy = (title) => LEGACY.find((driver) => driver.title === title);
export const CI22_COOKIE = legacy('ci2.2 cookie');
export const CI21_COOKIE = legacy('ci2.1 cookie');
export const CI22_DATABASE = legacy('ci2.2 database');
export const CI21_ENCRYPTED_DATABASE = legacy('ci2.1 database, encrypted');
export const CI22_POSTGRES = legacy('ci2.2 on PostgreSQL');

/** The same drivers, under another ci_version. */
export function inVersion(ci_version, drivers) {
  return drivers.map((driver) => ({
    ...driver,
    title: `${driver.title}, version ${ci_version}`,
    missing: null,
    version: ci_version,
    async prepare() {
      const storage = await driver.prepare();
      return { ...storage, settings: { ...storage.settings, ci_version } };
    },
  }));
}

export const inEachVersion = (drivers) => [
  ...drivers,
  ...inVersion(3, drivers),
  ...inVersion(4, drivers),
];

/**
 * Runs one suite on each of `drivers`. The suite gets `open(settings, options)`, which starts a
 * site, then the driver, and what its version gives for a missing item. All the sites of one test share their storage, as the processes of one app do.
 */
export function forEachDriver(title, drivers, suite) {
  for (const driver of drivers) {
    describeWith(driver.tools, `${title} (${driver.title})`, () => {
      let storage;
      beforeEach(async () => (storage = await driver.prepare()));
      const open = async (settings, options) => {
        const site = await startSite({ ...storage.settings, ...settings }, options);
        return Object.assign(site, { storage });
      };
      suite(open, driver, 'missing' in driver ? driver.missing : false);
    });
  }
}

/** The class that serves one of the server-side drivers here. */
export function classOf({ tools }) {
  return (
    { redis: RedisDriver, mariadb: DatabaseDriver, postgres: DatabaseDriver }[tools[0]] ??
    FilesDriver
  );
}

/** The real driver, with `around(method, call)` run in place of each call to its store. */
export function watched(driver, around) {
  return class extends classOf(driver) {
    static openStore(settings) {
      const store = super.openStore(settings);
      for (const method of ['read', 'insert', 'replace', 'remove']) {
        const real = store[method].bind(store);
        store[method] = (...args) => around(method, () => real(...args));
      }
      return store;
    }
  };
}
