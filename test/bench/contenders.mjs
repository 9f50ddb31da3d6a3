// Each contender mounts its middleware, and says how a route reads, sets and signs in.
import { randomBytes } from 'node:crypto';
import { mkdtempSync } from 'node:fs';
import { readFile, rm, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { Redis } from 'ioredis';
import { getIronSession } from 'iron-session';
import encryptedSession from 'koa-encrypted-session';
import { createSession } from 'koa-session';
import mysql from 'mysql2/promise';
import pg from 'pg';
// This folder has a package.json of its own, so the package's name does not resolve here.
import { ciSession } from '../../dist/lib/index.mjs';

const KEY = randomBytes(32).toString('hex');
const maxAge = 7200 * 1000;

const CALLS = {
  user: (ctx) => ctx.session.userdata('user_id'),
  set: (ctx, value) => ctx.session.set_userdata('counter', value),
  signIn: (ctx, items) => ctx.session.set_userdata(items),
};

const PROPERTIES = {
  user: (ctx) => ctx.session.user_id,
  set: (ctx, value) => void (ctx.session.counter = value),
  signIn: (ctx, items) => void Object.assign(ctx.session, items),
};

const ours =
  (own, style = CALLS) =>
  (app, { folder, ...given }) => {
    delete given.postgres;
    const format = own.sess_format ?? 'native';
    const paths = {
      files: () => mkdtempSync(join(folder, format)),
      database: () => format,
      redis: () => `${given.redis.replace('redis', 'tcp')}?database=0&prefix=${format}:`,
    };
    const hasPath = own.sess_id_length || own.sess_driver === 'files';
    const sess_save_path = given.sess_save_path ?? (hasPath ? paths[own.sess_driver]() : undefined);
    const settings = { config_file: false, encryption_key: KEY, ...given, ...own, sess_save_path };
    const sessions = ciSession(settings);
    app.use(sessions);
    return { ...style, sessions, settings };
  };

/** The same, with the `database` setting on PostgreSQL. */
const onPostgres = (contender) => (app, stores) =>
  contender(app, { ...stores, database: stores.postgres });

const shared = [3, 4].flatMap((ci_version) =>
  ['files', 'database', 'Redis'].map((store) => [
    `ci${ci_version}, ${store}`,
    ours({
      ci_version,
      sess_format: `ci${ci_version}`,
      sess_id_length: 32,
      sess_driver: store.toLowerCase(),
    }),
  ]),
);

const koaSession = (makeStore) => (app, stores) => {
  app.keys = [KEY];
  app.use(createSession({ maxAge, ...(makeStore && { store: makeStore(stores) }) }, app));
  return PROPERTIES;
};

/** Prepared statements, with reads batched as ours are, on a pool with the same options. */
function mysqlStore({ database }) {
  const pool = mysql.createPool({ uri: database, trace: false, rowsAsArray: true });
  const upsert = `INSERT INTO peer_sessions VALUES (?, ?, ?)
    ON DUPLICATE KEY UPDATE expires = VALUES(expires), data = VALUES(data)`;
  let batch;
  const select = async (ids) => {
    await new Promise(setImmediate);
    batch = undefined;
    const values = Array.from(
      { length: 2 ** Math.ceil(Math.log2(ids.length)) },
      (_, i) => ids[i] ?? ids[0],
    );
    const sql = `SELECT id, data FROM peer_sessions WHERE id IN (?${',?'.repeat(values.length - 1)})`;
    return new Map((await pool.execute(sql, values))[0]);
  };
  return {
    async get(id) {
      if (batch) batch.ids.push(id);
      else batch = { ids: [id] };
      const data = (await (batch.rows ??= select(batch.ids))).get(id);
      return data && JSON.parse(data);
    },
    set: (id, session, ttl) =>
      pool.execute(upsert, [id, Date.now() + ttl, JSON.stringify(session)]),
    destroy: (id) => pool.execute('DELETE FROM peer_sessions WHERE id = ?', [id]),
  };
}

/** Prepared statements, with reads batched as ours are, on a pool with the same options. */
function postgresStore({ postgres }) {
  const options = '-c plan_cache_mode=force_generic_plan -c enable_seqscan=off -c jit=off';
  const pool = new pg.Pool({ connectionString: postgres, idleTimeoutMillis: 0, options });
  const statement = (name, text) => (values) =>
    pool.query({ name, text, values, rowMode: 'array' });
  const select = statement('select', 'SELECT id, data FROM peer_sessions WHERE id = ANY($1)');
  const remove = statement('delete', 'DELETE FROM peer_sessions WHERE id = $1');
  const upsert = statement(
    'upsert',
    `INSERT INTO peer_sessions VALUES ($1, $2, $3)
      ON CONFLICT (id) DO UPDATE SET expires = excluded.expires, data = excluded.data`,
  );
  let batch;
  const selectSoon = async (ids) => {
    await new Promise(setImmediate);
    batch = undefined;
    return new Map((await select([ids])).rows);
  };
  return {
    async get(id) {
      if (batch) batch.ids.push(id);
      else batch = { ids: [id] };
      const data = (await (batch.rows ??= selectSoon(batch.ids))).get(id);
      return data && JSON.parse(data);
    },
    set: (id, session, ttl) => upsert([id, Date.now() + ttl, JSON.stringify(session)]),
    destroy: (id) => remove([id]),
  };
}

function redisStore({ redis: url }) {
  const redis = new Redis(url);
  return {
    get: async (id) => JSON.parse(await redis.get(id)),
    set: (id, session, ttl) => redis.set(id, JSON.stringify(session), 'PX', ttl),
    destroy: (id) => redis.del(id),
  };
}

/** One file for each session, with no lock and no care for a crash. */
function fileStore({ folder }) {
  const own = mkdtempSync(join(folder, 'peer'));
  return {
    get: (id) => readFile(join(own, id), 'utf8').then(JSON.parse, () => undefined),
    set: (id, session) => writeFile(join(own, id), JSON.stringify(session)),
    destroy: (id) => rm(join(own, id), { force: true }),
  };
}

export const CONTENDERS = {
  bare: () => ({ user: () => 1, set() {}, signIn() {} }),
  'signed cookie': ours({}),
  'encrypted cookie': ours({ sess_encrypt_cookie: true }),
  database: ours({ sess_driver: 'database' }),
  Redis: ours({ sess_driver: 'redis' }),
  files: ours({ sess_driver: 'files' }),
  'Redis, with sess_user_key': ours({ sess_driver: 'redis', sess_user_key: 'user_id' }),
  'version 3, properties': ours({ ci_version: 3 }, PROPERTIES),
  'Redis, with sess_previous': ours({
    sess_driver: 'redis',
    sess_previous: { sess_driver: 'database' },
  }),
  ...Object.fromEntries(shared),
  PostgreSQL: onPostgres(ours({ sess_driver: 'database' })),
  'ci3, PostgreSQL': onPostgres(new Map(shared).get('ci3, database')),
  'ci4, PostgreSQL': onPostgres(new Map(shared).get('ci4, database')),
  'ci2.2, plain': ours({ sess_format: 'ci2.2' }),
  'ci2.2, encrypted': ours({ sess_format: 'ci2.2', sess_encrypt_cookie: true }),
  'koa-encrypted-session'(app) {
    app.use(encryptedSession({ maxAge, secretKey: randomBytes(32) }, app));
    return PROPERTIES;
  },
  'koa-session, cookie': koaSession(),
  'koa-session, MySQL': koaSession(mysqlStore),
  'koa-session, PostgreSQL': koaSession(postgresStore),
  'koa-session, Redis': koaSession(redisStore),
  'koa-session, files': koaSession(fileStore),
  'iron-session'(app) {
    const options = { password: KEY, cookieName: 'iron', ttl: 7200 };
    app.use(async (ctx, next) => {
      ctx.session = await getIronSession(ctx.req, ctx.res, options);
      await next();
      if (ctx.path !== '/read') await ctx.session.save();
    });
    return PROPERTIES;
  },
};
