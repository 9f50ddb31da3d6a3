// A relay stands for the NAT that forgets connections. The servers behind it stay healthy.
import { existsSync, readFileSync } from 'node:fs';
import { expect } from 'chai';
import { Cluster, Redis } from 'ioredis';
import { clock } from '../support/clock.mjs';
import { describeWith, server } from '../support/machine.mjs';
import { pgAppPool } from '../support/postgres.mjs';
import { startRelay } from '../support/relay.mjs';
import { eventually } from '../support/servers.mjs';
import { sharedOn } from '../support/shared-stores.mjs';
import { onCleanUp, set, startSite, times } from '../support/site.mjs';
import { appPool, CLUSTER, MARIADB, POSTGRES, REDIS } from '../support/stores.mjs';

const count = (session) => session.update_userdata('n', (n) => n + 1);

async function viaRelay(name) {
  const url = new URL((await server(name)).url);
  const relay = await startRelay(url.port);
  return { relay, url: Object.assign(url, { port: relay.port }).href };
}

function closedLater(client) {
  onCleanUp(() => client.disconnect());
  return client.on('error', () => {});
}

/** Each gives the settings that lead through a relay, and the relays. */
const databaseVia = (name, connect) => async () => {
  const { relay, url } = await viaRelay(name);
  return { relays: [relay], settings: { database: await connect(url) } };
};

const redisVia = (connect) => async (settings) => {
  const { relay, url } = await viaRelay('redis');
  const redis = connect(`${url}/2`);
  // PHP's prefix is given only in a save path, and its default does as well here.
  const both = { redis, sess_save_path: '' };
  const direct = { ...settings, ...both, redis: `${(await server('redis')).url}/2` };
  return { relays: [relay], settings: both, direct };
};

async function clusterVia() {
  const { nodes } = await server('cluster');
  const relays = await Promise.all(nodes.map(({ port }) => startRelay(port)));
  const fronts = relays.map(({ port }) => ({ host: '127.0.0.1', port }));
  const natMap = Object.fromEntries(
    nodes.map(({ host, port }, i) => [`${host}:${port}`, fronts[i]]),
  );
  return { relays, settings: { redis: closedLater(new Cluster(fronts, { natMap })) } };
}

const MYSQL_CLIENTS = {
  'our pool': databaseVia('mariadb', (url) => url),
  "the app's pool": databaseVia('mariadb', (uri) => appPool({ uri })),
};
const POSTGRES_CLIENTS = {
  'our pool': databaseVia('postgres', (url) => url),
  "the app's pool": databaseVia('postgres', (connectionString) => pgAppPool({ connectionString })),
};
const REDIS_CLIENTS = {
  'our client': redisVia((url) => url),
  "the app's client": redisVia((url) => closedLater(new Redis(url, { keepAlive: 0 }))),
  "the app's client that resends nothing": redisVia((url) =>
    closedLater(new Redis(url, { maxRetriesPerRequest: 0, enableOfflineQueue: false })),
  ),
};
const [ci3Table, ci3Redis] = [sharedOn('mariadb', 3), sharedOn('redis', 3)];
const [ci4Table, ci4Redis] = [sharedOn('mariadb', 4), sharedOn('redis', 4)];
const CASES = [
  [[MARIADB, ci3Table, ci4Table], MYSQL_CLIENTS],
  [[POSTGRES, sharedOn('postgres', 3), sharedOn('postgres', 4)], POSTGRES_CLIENTS],
  [[REDIS, ci3Redis, ci4Redis], REDIS_CLIENTS],
  [[CLUSTER], { "the app's client": clusterVia }],
].flatMap(([drivers, clients]) =>
  drivers.flatMap((driver) => Object.entries(clients).map((client) => [driver, ...client])),
);

/** Seconds until Linux sends a keep-alive probe from a local port to the relay. */
function keepAliveDelay(from, to) {
  const hex = (port) => port.toString(16).toUpperCase().padStart(4, '0');
  const socket = new RegExp(`:${hex(from)} \\w+:${hex(to)} 01 \\S+ 02:(\\w+)`);
  return parseInt(socket.exec(readFileSync('/proc/net/tcp', 'utf8'))[1], 16) / 100;
}

for (const [driver, client, connect] of CASES) {
  describeWith(driver.tools, `forgotten connections (${driver.title}, ${client})`, () => {
    let site, elsewhere, browser, relays;
    const forget = () => relays.forEach((relay) => relay.forget());
    const resets = () => relays.reduce((sum, relay) => sum + relay.resets, 0);

    beforeEach(async () => {
      const { settings } = await driver.prepare();
      const way = await connect(settings);
      relays = way.relays;
      site = await startSite({ ...settings, ...way.settings });
      elsewhere = await startSite(way.direct ?? settings);
      // This fills a pool with connections, so that all of them can be dead at once.
      await times(12, () => site.sessions.ready());
      await site.sessions.gc();
      browser = await site.signIn({ user: 7, n: 0 });
      await browser.visit(set('a', 1));
    });

    for (const [when, seconds] of Object.entries({ 'a pause': 50, 'no pause': 0 })) {
      const afterReset = async (action) => {
        clock.advance(seconds);
        forget();
        const result = await action();
        expect(resets()).to.be.above(0);
        expect(site.errors).to.deep.equal([]);
        return result;
      };

      it(`fail no reader and no first visit, after ${when}`, async () => {
        const users = await afterReset(() => times(5, () => browser.get('user')));
        expect(users).to.deep.equal([7, 7, 7, 7, 7]);
        const visitor = await afterReset(() => site.signIn({ user: 8 }));
        expect(await visitor.get('user')).to.equal(8);
      });

      it(`fail no save and no logout of a slow route, after ${when}`, async () => {
        const save = await browser.begin();
        expect((await afterReset(() => save.finish(count))).status).to.equal(200);
        expect(await browser.get('n')).to.equal(1);
        const logout = await browser.copy().begin();
        await afterReset(() => logout.finish((session) => session.sess_destroy()));
        expect(await browser.get('user')).to.not.equal(7);
      });
    }

    it('fail no slow save that has to merge with a later one', async () => {
      const slow = await browser.begin();
      await browser.visit(count, { site: elsewhere });
      clock.advance(50);
      forget();
      expect((await slow.finish(count)).status).to.equal(200);
      expect(await browser.get('n')).to.equal(2);
    });

    it('never count twice when a write lands and its reply is lost', async () => {
      const slow = await browser.begin();
      for (const relay of relays) relay.loseReplyTo('a-new-item');
      const { status } = await slow.finish((session) => {
        session.set_userdata('a-new-item', 1);
        count(session);
      });
      expect(resets()).to.be.above(0);
      expect([status, await browser.get('n')]).to.deep.equal([503, 1]);
    });

    if (driver !== CLUSTER) {
      it('are kept alive from half a minute on', async function () {
        if (!existsSync('/proc/net/tcp')) this.skip();
        const [relay] = relays;
        await eventually(() => {
          const delays = relay.clientPorts().map((port) => keepAliveDelay(port, relay.port));
          expect(Math.max(...delays)).to.be.within(15, 30);
        }, 1);
      });
    }
  });
}
