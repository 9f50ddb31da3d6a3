// What ready() finds out about a Redis. Each test has a server of its own, with four databases.
import { inspect } from 'node:util';
import { expect } from 'chai';
import { Redis } from 'ioredis';
import { clock } from '../support/clock.mjs';
import { describeWith } from '../support/machine.mjs';
import { startRelay } from '../support/relay.mjs';
import { ask, freePort, startRedis } from '../support/servers.mjs';
import { onCleanUp, rejection, set, signInTo, startSite } from '../support/site.mjs';

const SHARED_COMMANDS = ['GET', 'GETRANGE', 'EXISTS', 'TTL', 'SET', 'EXPIRE', 'DEL', 'EVAL'];

async function start(...args) {
  const server = await startRedis(['--databases', '4', ...args]);
  onCleanUp(() => server.kill());
  return server;
}

async function connected(url) {
  const client = new Redis(url).on('error', () => {});
  onCleanUp(() => client.disconnect());
  await client.ping();
  return client;
}

for (const [sess_format, ci_version, prefix, commands] of [
  ['native', 2, 'ci_sessions:', ['GET', 'MGET', 'SET', 'DEL', 'EVAL']],
  ['ci3', 3, 'ci_session:', SHARED_COMMANDS],
  ['ci4', 4, 'ci_session:ci_session:', SHARED_COMMANDS],
]) {
  describeWith(['redis'], `ready() on Redis (${sess_format})`, () => {
    const format = { sess_format, ci_version, ...(ci_version > 2 && { sess_id_length: 32 }) };
    const open = (settings) => startSite({ sess_driver: 'redis', ...format, ...settings });
    const keyspace = (port) => ask(port, 'INFO', 'keyspace');

    /** A site whose user may run only these commands, on these keys. */
    async function restricted({ port }, allowed, { keys = `${prefix}*`, db = 0 } = {}) {
      const rules = ['reset', 'on', '>hunter2', `~${keys}`, ...allowed.map((name) => `+${name}`)];
      await ask(port, 'ACL', 'SETUSER', 'app', ...rules, '+info');
      return open({ redis: `redis://app:hunter2@127.0.0.1:${port}/${db}` });
    }

    async function expectRefusal(site, words) {
      const error = await rejection(site.sessions.ready());
      expect(error.code).to.equal('SESSION_CONFIG');
      expect(error.message).to.include(words);
      expect(inspect(error)).to.not.include('hunter2');
    }

    it('names a database that does not exist, and no request falls back to 0', async () => {
      const { url, port } = await start();
      for (const settings of [
        { redis: `${url}/9` },
        { redis: { url, database: 9 } },
        { redis: await connected(`${url}/9`) },
        { sess_save_path: `tcp://127.0.0.1:${port}?database=9` },
      ]) {
        const site = await open(settings);
        expect((await site.browser().request(set('a', 1))).status).to.equal(500);
        await expectRefusal(site, 'no database 9');
      }
      expect(await keyspace(port)).to.not.include('db0');
    });

    it('notices when a reconnection leads to a server without the database', async () => {
      const [first, second] = [await start(), await start('--databases', '1')];
      const relay = await startRelay(first.port);
      const site = await open({ redis: `redis://127.0.0.1:${relay.port}/2` });
      await site.signIn();
      relay.target = second.port;
      relay.forget();
      expect((await site.browser().request(set('a', 1))).status).to.equal(500);
      expect(await keyspace(second.port)).to.not.include('db0');
    });

    it("leaves the app's client in the database that the app has selected", async () => {
      const { url, port } = await start();
      const client = await connected(`${url}/1`);
      await client.select(3);
      await signInTo(open({ redis: client }));
      expect(await keyspace(port))
        .to.include('db3')
        .and.not.include('db1');
    });

    it('names each command that the user may not run, and the keys', async () => {
      const server = await start();
      for (const missing of commands) {
        const others = commands.filter((name) => name !== missing);
        await expectRefusal(await restricted(server, others), `not allow ${missing} on`);
      }
      await expectRefusal(await restricted(server, commands, { keys: 'shop:*' }), `${prefix}*`);
      await expectRefusal(await restricted(server, commands, { db: 1 }), 'not allow SELECT');
    });

    it('names a command that the server lacks', async () => {
      const { url } = await start('--rename-command', 'EVAL', '');
      await expectRefusal(await open({ redis: url }), 'not allow EVAL on');
    });

    it('passes with only the documented commands, which serve a whole session', async () => {
      const server = await start();
      const site = await restricted(server, [...commands, 'SELECT'], { db: 1 });
      await site.sessions.ready();
      expect(await ask(server.port, 'INFO', 'persistence')).to.include('since_last_save:0');
      const browser = await site.signIn();
      clock.advance(301);
      await browser.visit((session) => (session.set_userdata('a', 1), session.sess_regenerate()));
      expect(await browser.get()).to.include({ user: 7, a: 1 });
      await browser.visit((session) => session.sess_destroy());
      expect(site.errors).to.deep.equal([]);
    });

    it('passes on a server that is full or a replica, and keeps its connection', async () => {
      const { url, port } = await start();
      const redis = await connected(url);
      const id = await redis.client('ID');
      const { sessions } = await open({ redis });
      await ask(port, 'CONFIG', 'SET', 'maxmemory', 1);
      await sessions.ready();
      await ask(port, 'CONFIG', 'SET', 'maxmemory', 0);
      await ask(port, 'REPLICAOF', '127.0.0.1', await freePort());
      await sessions.ready();
      expect(await redis.client('ID')).to.equal(id);
    });
  });
}
