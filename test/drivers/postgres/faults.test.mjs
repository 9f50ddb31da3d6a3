// What only PostgreSQL can suffer. Restarts and frozen servers are in ../faults.test.mjs.
import { expect } from 'chai';
import { clock } from '../../support/clock.mjs';
import { describeWith, server } from '../../support/machine.mjs';
import { queryOnce, startPostgres } from '../../support/postgres-servers.mjs';
import { pgAppPool, pgConnection, pgSql } from '../../support/postgres.mjs';
import { expectReadersToGoOn } from '../../support/readers.mjs';
import { startRelay } from '../../support/relay.mjs';
import { eventually } from '../../support/servers.mjs';
import { sharedOn } from '../../support/shared-stores.mjs';
import { onCleanUp, set, startSite, times } from '../../support/site.mjs';
import { forEachDriver, PG_APP_POOL, PGBOUNCER, POSTGRES } from '../../support/stores.mjs';

const SHARED = [sharedOn('postgres', 3), sharedOn('postgres', 4)];
const OTHERS =
  "FROM pg_stat_activity WHERE backend_type = 'client backend' AND pid <> pg_backend_pid()";

const count = (session) => session.update_userdata('n', (n) => n + 1);
const tableOf = ({ storage: { settings } }) => settings.sess_save_path ?? settings.sess_table_name;

async function countWaiting() {
  return (await pgSql(`SELECT pid ${OTHERS} AND wait_event_type = 'Lock'`)).length;
}

async function lockTable(site, mode) {
  const locker = await pgConnection();
  await locker.query(`BEGIN; LOCK ${tableOf(site)} IN ${mode} MODE`);
  return () => locker.query('COMMIT');
}

forEachDriver('a PostgreSQL server', [POSTGRES, PG_APP_POOL, PGBOUNCER, ...SHARED], (open) => {
  it('fails no request after it has ended the idle connections', async () => {
    const site = await open();
    const browser = await site.signIn({ n: 0 });
    await times(12, () => site.sessions.gc());
    const slow = await browser.begin();
    expect(await pgSql(`SELECT pg_terminate_backend(pid, 5000) ${OTHERS}`)).to.not.be.empty;
    expect((await slow.finish(count)).status).to.equal(200);
    await times(10, () => browser.visit(count));
    expect([await browser.get('n'), site.errors]).to.deep.equal([11, []]);
  });

  it('saves a write once when it ends that connection in the midst of it', async () => {
    const site = await open();
    const browser = await site.signIn({ n: 0 });
    await site.sessions.gc();
    const unlock = await lockTable(site, 'EXCLUSIVE');
    const writing = browser.request(count);
    await eventually(async () => expect(await countWaiting()).to.equal(1));
    await pgSql(`SELECT pg_terminate_backend(pid, 5000) ${OTHERS} AND wait_event_type = 'Lock'`);
    await unlock();
    expect([(await writing).status, await browser.get('n')]).to.deep.equal([200, 1]);
  });

  it('is left with no waiting statement, and no late write, behind a table lock', async () => {
    const patient = await open();
    const browser = await patient.signIn({ n: 0 });
    await patient.sessions.gc();
    const site = await open({ sess_store_timeout: 0.2 });
    await eventually(() => site.sessions.ready());
    const unlock = await lockTable(site, 'EXCLUSIVE');
    for (let round = 0; round < 8; round++) {
      const responses = await times(15, () => browser.request(count, { site }));
      expect(responses.map(({ status }) => status)).to.deep.equal(Array(15).fill(503));
      expect(await countWaiting()).to.be.at.most(10);
    }
    await eventually(async () => expect(await countWaiting()).to.equal(0));
    await unlock();
    expect(await eventually(() => browser.get('n', { site }))).to.equal(0);
  });

  it('serves a reader whose renewal waits behind a table lock', async () => {
    const site = await open({ sess_store_timeout: 0.5 });
    const browser = await site.signIn();
    const unlock = await lockTable(site, 'EXCLUSIVE');
    clock.advance(301);
    expect(await browser.get('user')).to.equal(7);
    await unlock();
    expect(await browser.get('user')).to.equal(7);
    expect(site.codes()).to.include('SESSION_STORE_UNAVAILABLE');
  });
});

forEachDriver('a table that nobody may read', [POSTGRES], (open) => {
  for (const [what, connect] of Object.entries({
    'a Unix socket': async () => (await server('postgres')).socketUrl,
    "a pool with pg's query_timeout": () => pgAppPool({ query_timeout: 200 }),
  })) {
    it(`gives 503s and keeps no statement waiting, over ${what}`, async () => {
      const site = await open({ database: await connect(), sess_store_timeout: 0.5 });
      const browser = await eventually(() => site.signIn());
      const unlock = await lockTable(site, 'ACCESS EXCLUSIVE');
      expect(await browser.request()).to.deep.include({ status: 503, cookies: [] });
      await eventually(async () => expect(await countWaiting()).to.equal(0), 5);
      await unlock();
      expect(await eventually(() => browser.get('user'))).to.equal(7);
    });
  }
});

forEachDriver(
  'PgBouncer',
  [PGBOUNCER, ...[3, 4].map((version) => sharedOn('postgres', version, { via: 'pgbouncer' }))],
  (open) => {
    it('loses no parallel write, and is left with no lock or prepared statement', async () => {
      const site = await open();
      const browser = await site.signIn({ n: 0 });
      await times(40, () => browser.visit(count));
      expect([await browser.get('n'), site.errors]).to.deep.equal([40, []]);
      const left =
        "SELECT name FROM pg_prepared_statements UNION SELECT mode FROM pg_locks WHERE locktype = 'advisory'";
      const { url } = await server('pgbouncer');
      expect((await times(20, () => queryOnce(url, left))).flat()).to.deep.equal([]);
    });

    it('serves the session again when the server behind it has restarted', async () => {
      const site = await open({ sess_store_timeout: 0.5 });
      const browser = await site.signIn();
      const postgres = await server('postgres');
      onCleanUp(() => postgres.revive());
      await postgres.kill();
      expect((await browser.request(set('a', 1))).status).to.equal(503);
      await postgres.revive();
      expect(await eventually(() => browser.get()))
        .to.include({ user: 7 })
        .and.not.have.property('a');
    });
  },
);

describeWith(['postgres'], 'a read-only standby', () => {
  for (const driver of [POSTGRES, ...SHARED]) {
    it(`serves readers, and is left when the address leads to a primary again (${driver.title})`, async () => {
      const { settings } = await driver.prepare();
      const primary = await server('postgres');
      const relay = await startRelay(primary.port);
      const database = primary.url.replace(primary.port, relay.port);
      const site = await startSite({ ...settings, database });
      const browser = await expectReadersToGoOn(site, async () => {
        const standby = await startPostgres({ standbyOf: primary });
        onCleanUp(() => standby.kill());
        relay.target = standby.port;
        relay.forget();
      });
      relay.target = primary.port;
      // Each connection to the standby fails one write at most.
      const statuses = [];
      for (let i = 0; i < 11; i++) statuses.push((await browser.request(set('a', 1))).status);
      expect(statuses.at(-1)).to.equal(200);
      expect(await browser.get('a', { site: await startSite(settings) })).to.equal(1);
    });
  }
});
