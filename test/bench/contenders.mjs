// Each contender mounts its middleware, and says how a route reads, sets and signs in.
import { randomBytes } from 'node:crypto';
import { Redis } from 'ioredis';
import { getIronSession } from 'iron-session';
import encryptedSession from 'koa-encrypted-session';
import { createSession } from 'koa-session';
import mysql from 'mysql2/promise';
// This folder has a package.json of its own, so the package's name does not resolve here.
import { ciSession } from '../../dist/lib/index.mjs';

const KEY = randomBytes(32).toString('hex');
const maxAge = 7200 * 1000;

const ours = (settings) => (app, stores) => {
  app.use(ciSession({ config_file: false, encryption_key: KEY, ...stores, ...settings }));
  return {
    user: (ctx) => ctx.session.userdata('user_id'),
    set: (ctx, value) => ctx.session.set_userdata('counter', value),
    signIn: (ctx, items) => ctx.session.set_userdata(items),
  };
};

const PROPERTIES = {
  user: (ctx) => ctx.session.user_id,
  set: (ctx, value) => void (ctx.session.counter = value),
  signIn: (ctx, items) => void Object.assign(ctx.session, items),
};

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

function redisStore({ redis: url }) {
  const redis = new Redis(url);
  return {
    get: async (id) => JSON.parse(await redis.get(id)),
    set: (id, session, ttl) => redis.set(id, JSON.stringify(session), 'PX', ttl),
    destroy: (id) => redis.del(id),
  };
}

export const CONTENDERS = {
  bare: () => ({ user: () => 1, set() {}, signIn() {} }),
  'signed cookie': ours({}),
  'encrypted cookie': ours({ sess_encrypt_cookie: true }),
  database: ours({ sess_driver: 'database' }),
  Redis: ours({ sess_driver: 'redis' }),
  'ci2.2, plain': ours({ sess_format: 'ci2.2' }),
  'ci2.2, encrypted': ours({ sess_format: 'ci2.2', sess_encrypt_cookie: true }),
  'koa-encrypted-session'(app) {
    app.use(encryptedSession({ maxAge, secretKey: randomBytes(32) }, app));
    return PROPERTIES;
  },
  'koa-session, cookie': koaSession(),
  'koa-session, MySQL': koaSession(mysqlStore),
  'koa-session, Redis': koaSession(redisStore),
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
