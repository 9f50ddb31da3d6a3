// The app has core 0 to itself. wrk and the stores' servers share core 1.
import { execFile, execFileSync } from 'node:child_process';
import { once } from 'node:events';
import { mkdirSync, rmSync, writeFileSync } from 'node:fs';
import { get } from 'node:http';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { Redis } from 'ioredis';
import mysql from 'mysql2/promise';
import pg from 'pg';
import { createTableSql } from '../../dist/drivers/database/choose.js';
import { startPostgres } from '../support/postgres-servers.mjs';
import { launch, scratchFolder, startMariaDb, startRedis } from '../support/servers.mjs';

const AGENT =
  'Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/131.0.0.0 Safari/537.36';
const USERS = 500;
const here = (file) => fileURLToPath(new URL(file, import.meta.url));

// Its children inherit this.
execFileSync('taskset', ['-apc', '1', `${process.pid}`]);
export const stores = {
  database: (await startMariaDb(['--innodb-buffer-pool-size=2G'])).url,
  postgres: (await startPostgres({ config: { shared_buffers: '1GB', max_connections: 200 } })).url,
  redis: (await startRedis([])).url,
  folder: join(scratchFolder(), 'sessions'),
};
export const db = await mysql.createConnection(stores.database);
export const redis = new Redis(stores.redis);
export const postgres = new pg.Client(stores.postgres).on('error', () => {});
await postgres.connect();

/** Creates a session table on both databases. */
export async function createTable(name, format = {}) {
  const settings = { sess_table_name: name, sess_max_size: 65535, ...format };
  await db.query(createTableSql(settings));
  await postgres.query(createTableSql({ ...settings, database: stores.postgres }));
}

await createTable('ci_sessions');
for (const sess_format of ['ci3', 'ci4']) {
  await createTable(sess_format, { sess_format, sharesPhpSessions: true });
}
for (const connection of [db, postgres]) {
  await connection.query(`CREATE TABLE peer_sessions (
    id varchar(40) PRIMARY KEY, expires bigint NOT NULL, data text NOT NULL)`);
  await connection.query('CREATE INDEX peer_expires ON peer_sessions (expires)');
}

export async function emptyStores() {
  for (const table of ['ci_sessions', 'ci3', 'ci4', 'peer_sessions']) {
    for (const connection of [db, postgres]) await connection.query(`TRUNCATE ${table}`);
  }
  rmSync(stores.folder, { recursive: true, force: true });
  mkdirSync(stores.folder);
  await redis.flushall();
}

export async function startApp(name, settings, nodeArgs = []) {
  // Every contender is given the address of every store.
  const quiet = '--disable-warning=SESSION_UNUSED_SETTING';
  // V8 frees memory while an app waits for its turn, and the app is then several times slower for
  // a few turns. A busy server never waits that long, so the benchmark turns this off.
  const noIdleGc = '--no-memory-reducer';
  const node = [process.execPath, '--expose-gc', noIdleGc, quiet, ...nodeArgs];
  const args = [
    '-c',
    '0',
    ...node,
    here('server.mjs'),
    name,
    JSON.stringify({ ...stores, ...settings }),
  ];
  const child = launch('taskset', args, { stdio: ['ignore', 'inherit', 'inherit', 'ipc'] });
  child.on('exit', (code) => {
    if (code) throw new Error(`${name}: the app exited with ${code}`);
  });
  const url = `http://127.0.0.1:${(await once(child, 'message'))[0]}`;
  const [signedIn, anonymous] = ['signed-in', 'anonymous'].map((file) =>
    join(scratchFolder(), file),
  );
  writeFileSync(anonymous, '\n');
  const ask = async (question) => (child.send(question), (await once(child, 'message'))[0]);
  const request = async (path, headers) => {
    const sent = get(url + path, { headers: { 'user-agent': AGENT, ...headers } });
    const [response] = await once(sent, 'response');
    const body = await text(response);
    if (response.statusCode !== 200)
      throw new Error(`${name}: ${path} gave ${response.statusCode}`);
    return { body, cookies: response.headers['set-cookie'] };
  };

  return {
    url,
    heap: () => ask('heap'),
    collect: () => ask('gc'),
    sharedSettings: () => ask('settings'),
    connections: () => ask('connections'),
    /** Resolves when a visit to `/hold` has its session. `letGo()` ends that visit. */
    untilHolding: () => once(child, 'message'),
    letGo: () => ask('let go'),
    visit: async (path, cookie) => (await request(path, { cookie })).body,
    /** The cookie of one more user, who is no part of the load. */
    signInOne: async () => (await request(`/sign-in?id=${USERS}&scale=1`)).cookies[0].split(';')[0],
    stop: () => (child.disconnect(), once(child, 'exit')),

    /** Signs the users in, and warms the app up. */
    async signIn(scale = 1) {
      const lines = [];
      for (let id = 0; id < USERS; id++) {
        const response = await fetch(`${url}/sign-in?id=${id}&scale=${scale}`, {
          headers: { 'user-agent': AGENT },
        });
        if ((await response.text()) !== 'ok') throw new Error(`${name}: could not sign in`);
        lines.push(
          response.headers
            .getSetCookie()
            .map((line) => line.split(';')[0])
            .join('; '),
        );
      }
      writeFileSync(signedIn, `${lines.join('\n')}\n`);
      for (const workload of ['first', 'write', 'read']) await this.load(workload, 0.3);
    },

    /** An app that has been idle, or on other work, has lost some of its optimized code. */
    warmUp(workload) {
      return this.load(workload, 2.5);
    },

    /** Times are in µs for each request. */
    async load(workload, seconds = 0.5) {
      const wrk = ['-t1', '-c32', '-d60s', '--timeout', '10s', '-s', here('load.lua'), url];
      const script = ['--', `/${workload}`, AGENT, workload === 'first' ? anonymous : signedIn];
      const running = promisify(execFile)('wrk', [...wrk, ...script]);
      // wrk takes only whole seconds, but reports properly when interrupted.
      const interrupt = () => running.child.kill('SIGINT');
      running.child.stdout.once('data', () => setTimeout(interrupt, seconds * 1000));
      const { stdout } = await running;
      const result = JSON.parse(stdout.slice(stdout.indexOf('{')));
      if (result.failures > 0)
        throw new Error(`${name}: ${result.failures} ${workload} requests failed`);
      // A short turn can end before its first response, and then has no time for each request.
      if (result.requests === 0) {
        if (seconds > 10) throw new Error(`${name}: no ${workload} request was answered`);
        return this.load(workload, seconds * 2);
      }
      return { ...result, time: result.duration / result.requests };
    },
  };
}

/** Results for each of `runs`, taken in turns, forwards then backwards, so that drift hits all. */
export async function interleave(runs, rounds) {
  const results = runs.map(() => []);
  const order = [...runs.keys()];
  for (let round = 0; round < rounds; round++, order.reverse()) {
    for (const i of order) results[i].push(await runs[i]());
  }
  return results;
}
