// sess_lock with PHP's own locks on MariaDB and PostgreSQL, which one connection holds for a store.
import { execFileSync } from 'node:child_process';
import { chownSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as pause } from 'node:timers/promises';
import { expect } from 'chai';
import mysql from 'mysql2/promise';
import { mysql as mysqlDatabase } from '../../dist/drivers/database/mysql/index.js';
import { postgres as postgresDatabase } from '../../dist/drivers/database/postgres/index.js';
import { checkSettings } from '../../dist/lib/config/settings.js';
import { ManualDeadline } from '../../dist/lib/storage/store-runner.js';
import { idOf, startPhp } from '../formats/ci3/php.mjs';
import { addLine, aMoment, queue } from '../support/locks.mjs';
import { describeWith, server } from '../support/machine.mjs';
import { queryOnce } from '../support/postgres-servers.mjs';
import { pgAppPool, pgConnection, pgSql } from '../support/postgres.mjs';
import { startRelay } from '../support/relay.mjs';
import { eventually, freePort, scratchFolder, supervise } from '../support/servers.mjs';
import { sharedOn } from '../support/shared-stores.mjs';
import { onCleanUp, rejection, set, times } from '../support/site.mjs';
import { appPool, forEachDriver, sql } from '../support/stores.mjs';
import { which } from '../support/tools.mjs';

const ADVISORY = "FROM pg_locks WHERE locktype = 'advisory' AND granted";

/** What differs between the two servers. `holderOf` gives the connection that has a session's lock. */
const DATABASES = {
  mariadb: {
    database: mysqlDatabase,
    holderOf: async (id) => (await sql('SELECT IS_USED_LOCK(MD5(?)) id', [id]))[0].id,
    kill: (connection) => sql('KILL ?', [connection]),
    isOpen: async (connection) =>
      (await sql('SELECT 1 FROM information_schema.processlist WHERE id = ?', [connection]))
        .length > 0,
    async connect() {
      const connection = await mysql.createConnection((await server('mariadb')).url);
      onCleanUp(() => connection.end());
      return connection;
    },
    lockTable: (table) => `LOCK TABLES ${table} WRITE`,
    unlockTable: 'UNLOCK TABLES',
    slowDown: (table, id) =>
      sql(
        `CREATE TRIGGER ${table}_slow BEFORE UPDATE ON ${table} FOR EACH ROW
          IF OLD.id LIKE '%${id}' THEN
            WHILE TRUE DO SET @spin = 1; END WHILE;
          END IF`,
      ),
    /** A pool of one connection, which finds the table only through its hook. */
    async poolWithHook() {
      const { username, host, pathname } = new URL((await server('mariadb')).url);
      const pool = await appPool({ uri: `mysql://${username}@${host}`, connectionLimit: 1 });
      pool.on('connection', (connection) => connection.query(`USE ${pathname.slice(1)}`));
      return pool;
    },
    async impatientPool() {
      const pool = await appPool();
      pool.on('connection', (connection) => connection.query('SET wait_timeout = 1'));
      return pool;
    },
  },
  postgres: {
    database: postgresDatabase,
    async holderOf(id) {
      const rows = await pgSql(`SELECT pid ${ADVISORY} AND objid = hashtext($1)::oid`, [id]);
      return rows[0]?.pid ?? null;
    },
    kill: (pid) => pgSql('SELECT pg_terminate_backend($1, 5000)', [pid]),
    isOpen: async (pid) =>
      (await pgSql('SELECT FROM pg_stat_activity WHERE pid = $1', [pid])).length > 0,
    connect: () => pgConnection(),
    lockTable: (table) => `BEGIN; LOCK ${table}`,
    unlockTable: 'COMMIT',
    slowDown: (table, id) =>
      pgSql(
        `CREATE OR REPLACE FUNCTION slow() RETURNS trigger LANGUAGE plpgsql
          AS 'BEGIN PERFORM pg_sleep(60); RETURN NEW; END';
        CREATE TRIGGER slow BEFORE UPDATE ON ${table} FOR EACH ROW
          WHEN (OLD.id LIKE '%${id}') EXECUTE FUNCTION slow()`,
      ),
    async poolWithHook() {
      const pool = await pgAppPool({ max: 1, options: '-c search_path=nowhere' });
      return pool.on('connect', (connection) => connection.query('SET search_path = public'));
    },
    impatientPool: () => pgAppPool({ options: '-c idle_session_timeout=1000' }),
  },
};

const LIVE = new ManualDeadline();
const keyOf = (session_id) => ({ session_id, ip_address: '127.0.0.1' });
const withData = (record, user_data) => ({ ...record, user_data });

/** A store by itself, for the orders of events that no request can bring about at will. */
function openStore(name, settings) {
  const store = DATABASES[name].database.openPhpStore(
    checkSettings({ ...settings, sess_lock: true }),
  );
  onCleanUp(() => store.close(LIVE));
  return store;
}

const TABLES = ['mariadb', 'postgres'].flatMap((name) => [sharedOn(name, 3), sharedOn(name, 4)]);

forEachDriver('the connection for locks', TABLES, (openPlain, { store: name, version }) => {
  const db = DATABASES[name];
  const open = (settings) => openPlain({ sess_lock: true, ...settings });
  const tableOf = (site) => site.storage.settings.sess_save_path;

  async function viaRelay() {
    const url = new URL((await server(name)).url);
    const relay = await startRelay(url.port);
    return { relay, database: Object.assign(url, { port: relay.port }).href };
  }

  async function storeWith(ids, settings) {
    const { storage } = await openPlain();
    for (const id of ids) await storage.put(id, 'old');
    return { storage, store: openStore(name, { ...storage.settings, ...settings }) };
  }

  describeWith(['php'], 'beside PHP', () => {
    for (const sess_match_ip of [false, true]) {
      it(`takes turns, ${sess_match_ip ? 'with' : 'without'} sess_match_ip`, async () => {
        const site = await open({ sess_match_ip });
        const php = startPhp({ ...site.storage.settings, sess_match_ip });
        const browser = site.browser();
        await php.page(browser, '$_SESSION["cart"] = []');

        await php.begin(browser, '$_SESSION["cart"][] = 1');
        const waiter = queue(browser.copy());
        await aMoment();
        expect(waiter.isInside).to.equal(false);
        await php.finish();
        await waiter.entered;
        const page = php.page(browser, '$_SESSION["cart"][] = 3');
        expect(await Promise.race([page, aMoment().then(() => 'waits')])).to.equal('waits');
        await Promise.all([waiter.finish(addLine(2)), page]);
        expect(await browser.get('cart')).to.deep.equal([1, 2, 3]);

        const pages = async () => {
          for (let i = 0; i < 20; i++) await php.page({ ...browser }, '$_SESSION["cart"][] = 0');
        };
        await Promise.all([pages(), times(20, () => browser.copy().visit(addLine(0)))]);
        expect(await browser.get('cart')).to.have.length(43);
      });
    }
  });

  it('writes nothing once it has been killed, and the next request works', async () => {
    const site = await open();
    const browser = await site.signIn();
    const holder = await browser.copy().begin();
    await db.kill(await db.holderOf(idOf(browser)));
    expect((await holder.finish(set('a', 1))).status).to.equal(503);
    await browser.visit(set('b', 2));
    expect(await browser.get()).to.deep.equal({ user: 7, b: 2 });
  });

  it('does not carry a lock over a restart of the server', async () => {
    const site = await open();
    const [browser, stranger] = [await site.signIn(), await site.signIn()];
    const holder = await browser.copy().begin();
    await (await server(name)).kill();
    await (await server(name)).revive();
    await stranger.visit(set('b', 2));
    expect((await holder.finish((session) => session.sess_destroy())).status).to.equal(503);
    expect(await browser.get()).to.deep.equal({ user: 7 });
  });

  it('costs no 503 if a NAT forgets it while it holds nothing', async () => {
    const { relay, database } = await viaRelay();
    const site = await open({ database });
    const browser = await site.signIn();
    await browser.visit(set('a', 1));
    relay.forget();
    await browser.visit(set('b', 2));
    expect(site.errors).to.deep.equal([]);
  });

  it('writes nothing if a NAT forgets it while it holds the lock', async () => {
    const { relay, database } = await viaRelay();
    const browser = await (await open({ database })).signIn();
    const holder = await browser.begin();
    relay.forget();
    expect((await holder.finish(set('a', 1))).status).to.equal(503);
    expect(await browser.get()).to.deep.equal({ user: 7 });
  });

  it("leaves the app's pool of one connection to its routes, and is set up by its hook", async () => {
    const pool = await db.poolWithHook();
    const site = await open({ database: pool });
    const browsers = await times(40, () => site.signIn());
    const requests = await times(40, (i) => browsers[i].begin());
    await times(40, (i) => requests[i].finish(addLine(i, () => pool.query('SELECT 1'))));
    expect(await times(40, (i) => browsers[i].get('cart'))).to.deep.equal(
      await times(40, (i) => [i]),
    );
    expect(site.errors).to.deep.equal([]);
  });

  for (const obstacle of ['a locked row', 'a slow statement']) {
    it(`keeps other sessions' locks, and saves their writes, despite ${obstacle}`, async () => {
      const site = await open({ sess_store_timeout: 1 });
      const [browser, stranger] = [await site.signIn(), await site.signIn()];
      const [stuck, other] = [await browser.begin(), await stranger.begin()];
      if (obstacle === 'a slow statement') await db.slowDown(tableOf(site), idOf(browser));
      else {
        const locker = await db.connect();
        const id = (version === 4 ? 'ci_session:' : '') + idOf(browser);
        await locker.query('BEGIN');
        await locker.query(`SELECT 1 FROM ${tableOf(site)} WHERE id = '${id}' FOR UPDATE`);
      }
      const failing = stuck.finish(set('a', 1));
      await aMoment();
      other.session.set_userdata('a', 1);
      await other.session.sess_write();
      expect((await failing).status).to.equal(503);
      expect((await other.finish(set('b', 2))).status).to.equal(200);
      expect(await stranger.get()).to.deep.equal({ user: 7, a: 1, b: 2 });
      await eventually(async () => expect(await db.holderOf(idOf(browser))).to.equal(null), 2);
      expect(await browser.get('a')).to.equal(null);
    });
  }

  it('goes without TLS where the URL only prefers it, as the pool does', async () => {
    const option = name === 'postgres' ? 'sslmode=prefer' : 'ssl-mode=PREFERRED';
    const browser = await (
      await open({ database: `${(await server(name)).url}?${option}` })
    ).signIn();
    expect(await browser.visit(() => db.holderOf(idOf(browser)))).to.not.equal(null);
  });

  it('is closed by close()', async () => {
    const site = await open();
    const browser = await site.signIn();
    const connection = await browser.visit(() => db.holderOf(idOf(browser)));
    expect(await db.isOpen(connection)).to.equal(true);
    await site.sessions.close();
    await eventually(async () => expect(await db.isOpen(connection)).to.equal(false), 2);
  });

  it('gives a lock to one caller in the process, and holds none for a missing row', async () => {
    const { store } = await storeWith(['a']);
    await store.ready(LIVE);
    const [held, ...others] = await times(3, () => store.lock(keyOf('a'), LIVE));
    expect([...others, await store.lock(keyOf('a'), LIVE)]).to.deep.equal(Array(3).fill('locked'));
    await held.release(LIVE);
    expect(await store.lock(keyOf('b'), LIVE)).to.equal('missing');
    expect([await db.holderOf('a'), await db.holderOf('b')]).to.deep.equal([null, null]);

    await store.lock(keyOf('a'), LIVE);
    expect(await held.replace(held.record, withData(held.record, 'new'), LIVE)).to.equal('locked');
  });

  for (const sess_match_ip of [false, true]) {
    it(`gives each write of a batch its own data and outcome (sess_match_ip: ${sess_match_ip})`, async () => {
      const ids = ['a', 'b', "c'\\"];
      const { store, storage } = await storeWith(ids, { sess_match_ip });
      const locks = await times(3, (i) => store.lock(keyOf(ids[i]), LIVE));
      await storage.put('b', 'changed');
      const outcomes = await times(3, (i) =>
        locks[i].replace(locks[i].record, withData(locks[i].record, `\0\xff${i}`), LIVE),
      );
      expect(outcomes).to.deep.equal(['written', 'unmatched', 'written']);
      expect(await times(3, (i) => storage.data(ids[i]))).to.deep.equal([
        '\0\xff0',
        'changed',
        '\0\xff2',
      ]);
    });
  }

  it('keeps no lock that it took too late, or whose row it could not read', async () => {
    const { store, storage } = await storeWith(['a', 'b']);
    const held = await store.lock(keyOf('a'), LIVE);
    const late = new ManualDeadline();
    const taking = store.lock(keyOf('b'), late);
    setImmediate(() => late.pass());
    await taking.then(
      (lock) => lock.release(late),
      () => {},
    );
    expect(await db.holderOf('b')).to.equal(null);

    const locker = await db.connect();
    await locker.query(db.lockTable(storage.settings.sess_save_path));
    const deadline = new ManualDeadline();
    setTimeout(() => deadline.pass(), 50);
    await rejection(store.lock(keyOf('b'), deadline));
    await locker.query(db.unlockTable);
    expect(await db.holderOf('b')).to.equal(null);
    expect(await db.holderOf('a')).to.not.equal(null);
    expect(await held.remove(held.record, LIVE)).to.equal('written');
  });

  // These wait for the server's own clock, so one version is enough.
  if (version === 4) return;

  it("outlasts the server's limit for idle connections, and its own", async function () {
    this.timeout(30_000);
    const browser = await (await open({ database: await db.impatientPool() })).signIn();
    const holder = await browser.begin();
    await pause(8500);
    expect((await holder.finish(set('a', 1))).status).to.equal(200);
  });

  it('is replaced when the server has been silent, and leaves no lock', async function () {
    this.timeout(30_000);
    const site = await open({ sess_store_timeout: 0.5 });
    const browser = await site.signIn();
    const holder = await browser.copy().begin();
    const connection = await db.holderOf(idOf(browser));
    const running = await server(name);
    running.freeze();
    onCleanUp(() => running.revive());
    // The server may answer once more before the signal has stopped all its threads.
    await pause(200);
    expect((await holder.finish()).status).to.be.oneOf([200, 503]);
    await pause(2800);
    await running.revive();
    await browser.visit(set('a', 1));
    await eventually(async () => expect(await db.isOpen(connection)).to.equal(false), 2);
  });
});

/** PgBouncer with these settings, before the PostgreSQL that all tests share. */
async function startPooler(...settings) {
  const [folder, port] = [scratchFolder(), await freePort()];
  const lines = [
    '[databases]',
    `postgres = host=127.0.0.1 port=${(await server('postgres')).port} user=postgres`,
    '[pgbouncer]',
    ...['listen_addr = 127.0.0.1', `listen_port = ${port}`, 'unix_socket_dir =', 'auth_type = any'],
    ...settings,
  ];
  writeFileSync(join(folder, 'conf'), lines.join('\n'), { mode: 0o644 });
  const isRoot = process.getuid() === 0;
  if (isRoot) chownSync(folder, 65534, 65534);
  const url = `postgres://postgres@127.0.0.1:${port}/postgres`;
  const command = [which('pgbouncer'), ...(isRoot ? ['-u', 'nobody'] : []), join(folder, 'conf')];
  const pooler = await supervise([command], () => queryOnce(url, 'SELECT 1'));
  onCleanUp(() => pooler.kill());
  return url;
}

forEachDriver('advisory locks', [sharedOn('postgres', 3)], (open) => {
  const { holderOf } = DATABASES.postgres;

  it('stay held for a session when a stranger with the same hash leaves or fails', async () => {
    const [{ ids }] = await pgSql(
      `SELECT array_agg(md5(n::text)) ids FROM generate_series(1, 300000) n
        GROUP BY hashtext(md5(n::text)) HAVING count(*) = 2 LIMIT 1`,
    );
    const { storage } = await open();
    for (const id of ids) await storage.put(id, id);
    const store = openStore('postgres', storage.settings);
    const [first, second] = await times(2, (i) => store.lock(keyOf(ids[i]), LIVE));
    expect([first.record.user_data, second.record.user_data]).to.deep.equal(ids);
    await second.release(LIVE);
    expect(await holderOf(ids[0])).to.not.equal(null);

    const locker = await pgConnection();
    await locker.query(`BEGIN; LOCK ${storage.settings.sess_save_path}`);
    const deadline = new ManualDeadline();
    setTimeout(() => deadline.pass(), 50);
    await rejection(store.lock(keyOf(ids[1]), deadline));
    await locker.query('COMMIT');
    expect(await holderOf(ids[0])).to.not.equal(null);
    await first.release(LIVE);
    expect(await holderOf(ids[0])).to.equal(null);
  });

  it("lose no line if the app's connections are serializable", async () => {
    const options = '-c default_transaction_isolation=serializable';
    const sites = await times(2, async () =>
      open({ sess_lock: true, database: await pgAppPool({ options }) }),
    );
    const browser = await sites[0].signIn();
    await times(40, (i) => browser.copy(sites[i % 2]).visit(addLine(i, () => {})));
    expect(await browser.get('cart')).to.have.length(40);
  });

  it("are held with the password function and onConnect of the app's pool", async () => {
    const password = () => 'secret';
    const passwords = new Map();
    const onConnect = (client) => void passwords.set(client.processID, client.password);
    const address = { host: '127.0.0.1', port: (await server('postgres')).port, user: 'postgres' };
    const database = await pgAppPool({
      connectionString: undefined,
      ...address,
      password,
      onConnect,
    });
    const browser = await (await open({ sess_lock: true, database })).signIn();
    expect(passwords.get(await browser.visit(() => holderOf(idOf(browser))))).to.equal(password);
  });

  it('cost two more round trips than an unlocked write', async () => {
    const tripsWith = async (sess_lock) => {
      let trips = 0;
      const database = (await pgAppPool()).on('connect', ({ connection }) =>
        connection.on('readyForQuery', () => trips++),
      );
      const browser = await (await open({ sess_lock, database })).signIn();
      await browser.visit(set('a', 1));
      await aMoment();
      const before = trips;
      await browser.visit(set('a', 2));
      return trips - before;
    };
    expect([await tripsWith(false), await tripsWith(true)]).to.deep.equal([2, 4]);
  });

  for (const order of ['server_round_robin = 0', 'server_round_robin = 1']) {
    for (const size of [1, 2, 5]) {
      it(`are refused through PgBouncer in transaction mode (${size}, ${order})`, async () => {
        const database = await startPooler(
          'pool_mode = transaction',
          `default_pool_size = ${size}`,
          order,
        );
        await times(size, () => queryOnce(database, 'SELECT pg_sleep(0.05)'));
        const site = await open({ sess_lock: true, database });
        const { code, message } = await rejection(site.sessions.ready());
        expect([code, message.includes('PgBouncer')]).to.deep.equal(['SESSION_CONFIG', true]);
        const browser = await site.signIn();
        expect((await browser.request(() => expect.fail('it ran'))).status).to.equal(500);
        expect(site.codes()).to.deep.equal(['SESSION_CONFIG']);
        expect(await pgSql(`SELECT pid ${ADVISORY}`)).to.deep.equal([]);
        expect(await queryOnce(database, 'SHOW lock_timeout')).to.deep.equal([
          { lock_timeout: '0' },
        ]);
      });
    }
  }

  it('work through PgBouncer in session mode', async () => {
    const database = await startPooler('pool_mode = session');
    const sites = [await open({ sess_lock: true, database }), await open({ sess_lock: true })];
    await sites[0].sessions.ready();
    const browser = await sites[0].signIn();
    await times(20, (i) => browser.copy(sites[i % 2]).visit(addLine(i)));
    expect(await browser.get('cart')).to.have.length(20);
    expect(await pgSql(`SELECT pid ${ADVISORY}`)).to.deep.equal([]);
  });
});

describeWith(['mariadb', 'postgres'], 'an app on a shared table without sess_lock', () => {
  for (const name of Object.keys(DATABASES)) {
    it(`loads no code for held locks (${name})`, async () => {
      const { settings } = await sharedOn(name, 3).prepare();
      const script = `const sessions = require('koa-ci-session').ciSession(JSON.parse(process.argv[1]));
        sessions.ready().then(sessions.close).then(() => console.log(Object.keys(require.cache).join()));`;
      const given = JSON.stringify({ ...settings, config_file: false });
      const loaded = execFileSync(process.execPath, ['-e', script, given], { encoding: 'utf8' });
      expect(loaded)
        .to.include('php-store')
        .and.not.match(/held-locks|lock-connection/);
    });
  }
});
