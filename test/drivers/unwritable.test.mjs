// Stores that fail over, are backed up, fill up or only read. Each test has servers of its own.
import { once } from 'node:events';
import net from 'node:net';
import { expect } from 'chai';
import { Redis } from 'ioredis';
import mysql from 'mysql2/promise';
import { clock } from '../support/clock.mjs';
import { describeWith } from '../support/machine.mjs';
import { expectReadersToGoOn } from '../support/readers.mjs';
import { ask, eventually, startMariaDb, startRedis, startSentinel } from '../support/servers.mjs';
import { onCleanUp, set, signInTo, startSite, times } from '../support/site.mjs';
import { createTableSql } from '../../dist/drivers/database/choose.js';

async function started(starting) {
  const server = await starting;
  onCleanUp(() => server.kill());
  return server;
}

async function replicated() {
  const args = ['--repl-diskless-sync-delay', '0'];
  const [primary, replica] = [await started(startRedis(args)), await started(startRedis(args))];
  await ask(replica.port, 'REPLICAOF', '127.0.0.1', primary.port);
  const inStep = () =>
    eventually(async () => expect(await ask(replica.port, 'DBSIZE')).to.equal(1));
  return { primary, replica, inStep };
}

describeWith(['redis'], 'Redis', () => {
  for (const [whose, connect] of Object.entries({
    our: (url) => url,
    "the app's": (url) => {
      const client = new Redis(url).on('error', () => {});
      onCleanUp(() => client.disconnect());
      return client;
    },
  })) {
    it(`is reached again by ${whose} client when primary and replica swap behind one address`, async () => {
      const { primary, replica, inStep } = await replicated();
      let behind = primary;
      const address = net.createServer((client) => {
        const server = net.connect(behind.port, '127.0.0.1');
        for (const socket of [client, server]) socket.on('error', () => {});
        client.pipe(server).pipe(client);
      });
      await once(address.listen(0, '127.0.0.1'), 'listening');
      onCleanUp(() => address.close());
      const redis = connect(`redis://127.0.0.1:${address.address().port}`);
      const browser = await signInTo(startSite({ sess_driver: 'redis', redis }));
      await inStep();
      await ask(replica.port, 'REPLICAOF', 'NO', 'ONE');
      await ask(primary.port, 'REPLICAOF', '127.0.0.1', replica.port);
      behind = replica;
      await times(10, (i) => browser.visit(set(`k${i}`, i)));
      expect(await browser.get()).to.include({ user: 7, k0: 0, k9: 9 });
    });
  }

  it('is followed through a Sentinel failover', async () => {
    const { primary, replica, inStep } = await replicated();
    const { port } = await started(startSentinel(primary.port));
    const redis = { sentinels: [{ host: '127.0.0.1', port }], name: 'main' };
    const browser = await signInTo(startSite({ sess_driver: 'redis', redis }));
    await inStep();
    await eventually(() => ask(port, 'SENTINEL', 'FAILOVER', 'main'));
    await eventually(async () => expect((await ask(replica.port, 'ROLE'))[0]).to.equal('master'));
    await eventually(async () => {
      await browser.visit(set('after', performance.now()));
      const [key] = await ask(replica.port, 'KEYS', '*');
      expect(await ask(replica.port, 'GET', key)).to.include('after');
    }, 6);
    expect(await browser.get('user')).to.equal(7);
  });

  it('serves readers, and signs out, when it is full', async () => {
    const { url, port } = await started(startRedis([]));
    const site = await startSite({ sess_driver: 'redis', redis: url });
    const unsetting = await site.signIn({ user: 7, name: 'a name that is longer than our upkeep' });
    const browser = await expectReadersToGoOn(site, () =>
      ask(port, 'CONFIG', 'SET', 'maxmemory', 1),
    );
    const copy = browser.copy();
    await browser.visit((session) => session.sess_destroy());
    await unsetting.visit((session) => session.unset_userdata(['user', 'name']));
    expect([await copy.get('user'), await unsetting.get('user')]).to.deep.equal([false, false]);
  });

  it('serves readers when it stays a replica', async () => {
    const [{ url, port }, other] = [await started(startRedis([])), await started(startRedis([]))];
    await other.kill();
    const site = await startSite({ sess_driver: 'redis', redis: url });
    await expectReadersToGoOn(site, () => ask(port, 'REPLICAOF', '127.0.0.1', other.port));
  });
});

describeWith(['mariadb'], 'MariaDB', () => {
  let server, admin, database;
  const query = async (text) => (await admin.query(text))[0];
  const open = (settings) => startSite({ sess_use_database: true, database, ...settings });

  before(async function () {
    if (process.env.TEST_DATABASE_URL) this.skip();
    server = await startMariaDb();
    admin = await mysql.createConnection(server.url);
    await query("CREATE USER app@'127.0.0.1'");
    await query("GRANT ALL ON sessions.* TO app@'127.0.0.1'");
    database = server.url.replace('root', 'app');
  });
  after(async () => (admin?.destroy(), await server?.kill()));
  beforeEach(async () => {
    await query('UNLOCK TABLES');
    await query('SET GLOBAL read_only = 0, autocommit = 1');
    await query('DROP TABLE IF EXISTS ci_sessions');
    await query(createTableSql({ sess_table_name: 'ci_sessions', sess_max_size: 65535 }));
  });

  function ownPool() {
    const pool = mysql.createPool({ uri: database, connectionLimit: 10 });
    onCleanUp(() => pool.end());
    return pool;
  }

  for (const [whose, connect] of Object.entries({
    our: () => database,
    "the app's": ownPool,
  })) {
    it(`keeps no more connections than ${whose} pool has during a backup`, async () => {
      await query('ALTER TABLE ci_sessions ENGINE = MyISAM');
      const site = await open({ database: connect(), sess_store_timeout: 0.1 });
      const browser = await eventually(() => site.signIn());
      await query('LOCK TABLES ci_sessions READ LOCAL');
      for (let round = 0; round < 15; round++) {
        const responses = await times(10, (i) => browser.request(set('n', i)));
        expect(responses.map(({ status }) => status)).to.deep.equal(Array(10).fill(503));
        const open = (await query('SHOW PROCESSLIST')).filter(({ User }) => User === 'app');
        expect(open.length).to.be.at.most(10);
      }
      await query('UNLOCK TABLES');
      expect(await eventually(() => browser.get('user'))).to.equal(7);
    });
  }

  it("commits under a default of autocommit = 0, and says when the app's pool does not", async () => {
    await query('SET GLOBAL autocommit = 0');
    const browser = await signInTo(open());
    await browser.visit(set('a', 1));
    expect((await query('SELECT user_data FROM ci_sessions'))[0].user_data).to.include('"a":1');
    const site = await open({ database: ownPool() });
    expect((await browser.request(set('a', 2), { site })).status).to.equal(500);
    expect(site.errors[0].message).to.include('autocommit');
  });

  it('serves readers under read_only, and renews them afterwards', async () => {
    const browser = await expectReadersToGoOn(await open(), () =>
      query('SET GLOBAL read_only = 1'),
    );
    await query('SET GLOBAL read_only = 0');
    expect(await browser.get()).to.include({ user: 7, last_activity: clock.now() });
  });

  it('serves a reader whose ID change waits behind a backup', async () => {
    const site = await open({ sess_store_timeout: 0.3 });
    const browser = await site.signIn();
    await query('LOCK TABLES ci_sessions READ');
    clock.advance(301);
    expect(await browser.get('user')).to.equal(7);
    await query('UNLOCK TABLES');
    expect(await browser.get('user')).to.equal(7);
    expect(site.codes()).to.include('SESSION_STORE_UNAVAILABLE');
  });
});
