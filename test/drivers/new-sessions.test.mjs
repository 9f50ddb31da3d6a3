import { expect } from 'chai';
import { describeWith } from '../support/machine.mjs';
import { ask, eventually, freePort, startRedis } from '../support/servers.mjs';
import { sharedOn } from '../support/shared-stores.mjs';
import { onCleanUp, rejection, startSite, times } from '../support/site.mjs';
import {
  appPool,
  forEachDriver,
  MARIADB,
  MYISAM,
  ownStore,
  POSTGRES,
  REDIS,
  SERVERS,
  sql,
} from '../support/stores.mjs';

const itemOf = async ({ sessions }, cookie, key) =>
  (await sessions.read({ headers: { cookie } })).userdata(key);

async function expectEachItsOwn(site, count) {
  const value = (i) => `${i}`.repeat(i % 5 === 0 ? 5000 : 1);
  const cookies = await times(count, (i) => site.sessions.issue({ a: value(i) }));
  const read = await times(count, (i) => itemOf(site, cookies[i], 'a'));
  expect(read).to.deep.equal(await times(count, value));
}

forEachDriver('new sessions', SERVERS, (open) => {
  it('are each stored whole when many start at once, small and large', async () => {
    const site = await open();
    await expectEachItsOwn(site, 45);
    expect(await site.storage.ids()).to.have.length(45);
  });
});

forEachDriver('new rows that share a statement', [MARIADB, MYISAM], (open) => {
  it('do not fail with the one that the server refuses', async () => {
    const site = await open();
    await sql('ALTER TABLE ?? ADD CHECK (user_data NOT LIKE \'%"user":3%\')', [
      site.storage.settings.sess_table_name,
    ]);
    await site.sessions.ready();
    const results = await times(6, (user) =>
      site.sessions.issue({ user }).then(
        (cookie) => itemOf(site, cookie, 'user'),
        ({ code }) => code,
      ),
    );
    expect(results).to.deep.equal([0, 1, 2, 'SESSION_STORE_UNAVAILABLE', 4, 5]);
    expect(await site.storage.ids()).to.have.length(5);
  });

  it('are not written once their time is up', async () => {
    const pool = await appPool({ connectionLimit: 1 });
    const site = await open({ database: pool, sess_store_timeout: 0.2 });
    await site.sessions.ready();
    const taken = await pool.getConnection();
    await times(3, (user) => rejection(site.sessions.issue({ user })));
    taken.release();
    await site.sessions.issue({ user: 7 });
    expect(await site.storage.ids()).to.have.length(1);
  });
});

forEachDriver(
  'a new session whose first save landed after its timeout',
  [
    MARIADB,
    MYISAM,
    POSTGRES,
    REDIS,
    { ...sharedOn('postgres', 4), server: POSTGRES.server },
    { ...sharedOn('mariadb', 3), server: MARIADB.server },
    { ...sharedOn('redis', 3), server: REDIS.server },
  ],
  (open, driver) => {
    it('keeps what the route adds before it saves again', async () => {
      const server = await driver.server();
      onCleanUp(() => server.revive());
      const site = await open({ sess_store_timeout: 0.4 });
      await site.signIn();
      const browser = site.browser();
      await browser.visit(async (session) => {
        session.set_userdata('a', 1);
        server.freeze();
        await rejection(session.sess_write());
        await server.revive();
        await eventually(async () => expect(await site.storage.ids()).to.have.length(2));
        await eventually(() => site.sessions.ready());
        session.set_userdata('b', 2);
      });
      expect(await browser.get()).to.include({ a: 1, b: 2 });
    });
  },
);

describe("a new session in a user's own store", () => {
  for (const lands of ['before the second save', 'in the midst of it', 'after it', 'never']) {
    it(`keeps a later write when the insert that timed out lands ${lands}`, async () => {
      let land;
      const sess_driver = ownStore(new Map(), async (method, call) => {
        if (method !== 'insert') return call();
        if (!land) return new Promise(() => (land = call));
        if (lands === 'in the midst of it') await land();
        return call();
      });
      const browser = (await startSite({ sess_driver, sess_store_timeout: 0.05 })).browser();
      await browser.visit(async (session) => {
        session.set_userdata('a', 1);
        await rejection(session.sess_write());
        if (lands === 'before the second save') await land();
        session.set_userdata('b', 2);
      });
      if (lands === 'after it') await land();
      expect(await browser.get()).to.include({ a: 1, b: 2 });
    });
  }
});

describeWith(['redis'], 'a Redis Cluster behind one address', () => {
  it('serves many sessions at once, as a single server does', async () => {
    const bus = `${await freePort()}`;
    const server = await startRedis(['--cluster-enabled', 'yes', '--cluster-port', bus]);
    onCleanUp(() => server.kill());
    await ask(server.port, 'CLUSTER', 'ADDSLOTSRANGE', 0, 16383);
    await eventually(() => ask(server.port, 'GET', 'a'));
    await expectEachItsOwn(await startSite({ sess_driver: 'redis', redis: server.url }), 20);
  });
});
