// The servers are really killed and frozen. Mocha fails the run on any unhandled rejection.
import { once } from 'node:events';
import http from 'node:http';
import { expect } from 'chai';
import { clock } from '../support/clock.mjs';
import { eventually } from '../support/servers.mjs';
import { gate, onCleanUp, rejection, set, signInTo } from '../support/site.mjs';
import {
  appPool,
  CLUSTER,
  database,
  forEachDriver,
  MARIADB,
  PG_APP_POOL,
  PGBOUNCER,
  POSTGRES,
  REDIS,
} from '../support/stores.mjs';

const QUICK = { sess_store_timeout: 0.4 };
const APP_POOL = database("MariaDB, on the app's pool", { ownPool: true });
const STORES = [MARIADB, APP_POOL, POSTGRES, PG_APP_POOL, PGBOUNCER, REDIS, CLUSTER];

function expectOutage({ status, cookies }) {
  expect({ status, cookies }).to.deep.equal({ status: 503, cookies: [] });
}

forEachDriver('faults', STORES, (open, driver) => {
  async function cause(fault) {
    const server = await driver.server();
    onCleanUp(() => server.revive());
    await server[fault]();
    return server;
  }

  /** An app's own client reconnects in its own time, and until then the answer must stay a 503. */
  async function afterRecovery(browser) {
    return eventually(async () => {
      const response = await browser.request((session) => session.all_userdata());
      if (response.status !== 200) throw new Error(`still ${response.status}`);
      return response.result;
    });
  }

  for (const [fault, what] of [
    ['kill', 'down'],
    ['freeze', 'silent'],
  ]) {
    it(`6: a store that is ${what} gives 503s, and then the session again`, async () => {
      const site = await open(QUICK);
      const browser = await site.signIn();
      clock.advance(301);
      const [writer, logout] = [await browser.begin(), await browser.copy().begin()];
      const server = await cause(fault);
      const late = await open(QUICK);

      const responses = await Promise.all([
        writer.finish(set('a', 1)),
        ...Array.from({ length: 15 }, () => browser.request()),
        browser.copy(late).request(),
        site.browser().request(set('a', 1)),
      ]);
      responses.forEach(expectOutage);
      expect((await rejection(late.sessions.ready())).code).to.equal('SESSION_STORE_UNAVAILABLE');
      expect(new Set(site.codes())).to.deep.equal(new Set(['SESSION_STORE_UNAVAILABLE']));

      await server.revive();
      expect(await afterRecovery(browser)).to.include({ user: 7 });
      expect(await afterRecovery(browser.copy(late))).to.include({ user: 7 });
      expect([...site.rejections, ...late.rejections]).to.deep.equal([]);
      expect((await logout.finish((session) => session.sess_destroy())).status).to.equal(200);
      expect(await browser.get('user')).to.equal(false);
    });
  }

  it('gives no success when the store dies under a write, whoever ends the response', async () => {
    const site = await open(QUICK);
    const browser = await site.signIn();
    const requests = await Promise.all([1, 2, 3, 4].map(() => browser.begin()));
    const server = await cause('freeze');
    const written = gate();
    const underWay = requests[0].finish(
      (s) => (s.set_userdata('a', 1), setImmediate(written.open)),
    );
    await written;
    await server.kill();
    expectOutage(await underWay);
    expectOutage(await requests[1].finish((session) => session.sess_destroy()));

    const send = (finish) => (session, ctx) => {
      ctx.respond = false;
      session.set_userdata('a', 1);
      finish(ctx.res);
    };
    expectOutage(await requests[2].finish(send((res) => res.end('ok'))));
    const cut = await rejection(requests[3].finish(send((res) => res.writeHead(200).end('ok'))));
    expect(cut.code).to.equal('ECONNRESET');
  });

  it('saves the write of a client that has disconnected', async () => {
    const site = await open(QUICK);
    const browser = await site.signIn();
    clock.advance(301);
    const arrived = gate();
    const index = site.routes.push(async (ctx) => {
      arrived.open();
      await once(ctx.res, 'close');
      ctx.session.set_userdata('a', 1);
    });
    const headers = { Cookie: browser.cookie, 'X-Route': index - 1 };
    const request = http.get(site.server.url, { headers }).on('error', () => {});
    await arrived;
    request.destroy();
    await site.sessions.close();
    expect(await browser.get(undefined, { site: await open() })).to.include({ user: 7, a: 1 });
  });

  it('waits in close() for a request under way, and refuses new ones', async () => {
    const site = await open();
    const browser = await site.signIn();
    const slow = await browser.begin();
    const closing = site.sessions.close();
    expectOutage(await browser.request());
    expect((await slow.finish(set('a', 1))).status).to.equal(200);
    await closing;
    expect(await browser.get('a', { site: await open() })).to.equal(1);
  });

  it('closes even when the store is silent', async () => {
    const site = await open(QUICK);
    await site.signIn();
    await cause('freeze');
    await site.sessions.close();
    expect((await rejection(site.sessions.ready())).message).to.include('closed');
  });
});

forEachDriver('faults of a pool', [MARIADB], (open) => {
  it('gives a 503 while the pool is exhausted, and leaks no connection', async () => {
    const pool = await appPool({ connectionLimit: 1 });
    const browser = await signInTo(open({ ...QUICK, database: pool }));
    const slow = await browser.begin();
    const taken = await pool.getConnection();
    (await Promise.all([slow.finish(set('a', 1)), browser.request()])).forEach(expectOutage);
    taken.release();
    expect(await browser.get())
      .to.include({ user: 7 })
      .and.not.have.property('a');
    (await pool.getConnection()).release();
  });

  it('drops a connection that is stuck behind a lock, and frees its place', async () => {
    const site = await open({ ...QUICK, database: await appPool({ connectionLimit: 1 }) });
    const browser = await site.signIn();
    const pool = await appPool();
    const locker = await pool.getConnection();
    await locker.query('LOCK TABLES ?? WRITE', [site.storage.settings.sess_table_name]);
    expectOutage(await browser.request());
    locker.destroy();
    expect(await browser.get('user')).to.equal(7);
  });
});

forEachDriver('faults of a Redis client', [REDIS, CLUSTER], (open) => {
  it("gives a 503 while the app's connection is blocked", async () => {
    const site = await open();
    const { client, keys } = site.storage;
    const browser = (await site.signIn()).copy(await open({ ...QUICK, redis: client }));
    const list = `${(await keys())[0]}:list`;
    const blocked = client.blpop(list, 0);
    expectOutage(await browser.request());
    const other = client.duplicate();
    await other.rpush(list, 1).finally(() => other.disconnect());
    await blocked;
    expect(await browser.get('user')).to.equal(7);
  });
});
