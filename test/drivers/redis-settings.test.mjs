import { readFileSync } from 'node:fs';
import { once } from 'node:events';
import net from 'node:net';
import tls from 'node:tls';
import { inspect } from 'node:util';
import { expect } from 'chai';
import { Redis } from 'ioredis';
import { makeCertificates } from '../support/certificates.mjs';
import { describeWith, server } from '../support/machine.mjs';
import { ask } from '../support/servers.mjs';
import {
  middleware,
  onCleanUp,
  readBack,
  rejection,
  startSite,
  thrown,
  warnings,
} from '../support/site.mjs';
import { uniqueName } from '../support/stores.mjs';

const CI3 = { ci_version: 3, sess_format: 'ci3', sess_id_length: 32 };

describeWith(['redis'], 'the server name that Redis gets over TLS', () => {
  let files;
  before(() => (files = makeCertificates()));

  /** Ends TLS in front of the real Redis, as a hosted service does, and notes each name. */
  async function startFront() {
    const { port } = await server('redis');
    const names = [];
    const [cert, key] = [readFileSync(files.server.cert), readFileSync(files.server.key)];
    const SNICallback = (name, done) => (names.push(name), done());
    const front = tls.createServer({ cert, key, SNICallback }, (client) => {
      const redis = net.connect(port, '127.0.0.1');
      for (const socket of [client, redis]) socket.on('error', () => {});
      client.pipe(redis).pipe(client);
    });
    await once(front.listen(0, '127.0.0.1'), 'listening');
    onCleanUp(() => front.close());
    return { names, port: front.address().port, ca: readFileSync(files.ca) };
  }

  for (const [title, settings] of Object.entries({
    'a rediss:// URL': (port) => ({ redis: `rediss://localhost:${port}` }),
    'a URL with ?tls=true': (port) => ({ redis: `redis://localhost:${port}?tls=true` }),
    'tls: {}': (port) => ({ redis: { host: 'localhost', port, tls: {} } }),
    'a tls:// save path': (port) => ({ sess_save_path: `tls://localhost:${port}` }),
    "PHP's tls:// save path": (port) => ({ ...CI3, sess_save_path: `tls://localhost:${port}` }),
  })) {
    it(`is the host of ${title}, whose certificate is still verified`, async () => {
      const { names, port } = await startFront();
      const error = await rejection(
        middleware({ sess_driver: 'redis', ...settings(port) }).ready(),
      );
      expect(error.message).to.include('certificate');
      expect(names[0]).to.equal('localhost');
    });
  }

  it("is the host, or the app's own servername, and never an IP address", async () => {
    const { names, port, ca } = await startFront();
    const anyName = { ca, checkServerIdentity: () => undefined };
    for (const [host, options, expected] of [
      ['localhost', { ca }, ['localhost']],
      ['localhost', { ...anyName, servername: 'shop.test' }, ['shop.test']],
      ['127.0.0.1', { ca, servername: 'localhost' }, ['localhost']],
      ['127.0.0.1', anyName, []],
    ]) {
      const redis = { url: `rediss://${host}:${port}`, tls: Object.freeze(options) };
      const site = await startSite({ sess_driver: 'redis', sess_table_name: uniqueName(), redis });
      expect(await readBack(site, 'user')).to.equal(7);
      expect(names.splice(0)).to.deep.equal(expected);
    }
  });
});

describeWith(['redis'], 'the database number in the redis setting', () => {
  /** The database in which a new session lands. */
  async function databaseOf(redis, settings) {
    const site = await startSite({ sess_driver: 'redis', redis, ...settings });
    const client = new Redis((await server('redis')).url);
    onCleanUp(() => client.disconnect());
    const sizes = async () => {
      const all = [];
      for (let db = 0; db < 4; db++) all.push((await client.select(db), await client.dbsize()));
      return all;
    };
    const before = await sizes();
    await site.signIn();
    return (await sizes()).findIndex((size, db) => size > before[db]);
  }

  for (const [format, settings] of Object.entries({ native: {}, ci3: CI3 })) {
    it(`may be given as database, in the ${format} format`, async () => {
      const { url, port } = await server('redis');
      const warned = warnings();
      for (const redis of [
        `${url}?database=2`,
        `${url}/?database=2`,
        `${url}/2?database=2`,
        { url, database: 2 },
        { host: '127.0.0.1', port, database: '2' },
      ]) {
        expect(await databaseOf(redis, settings)).to.equal(2);
      }
      expect(warned()).to.deep.equal([]);
    });
  }

  it('stays what it was, with a warning, when it is ambiguous or no number', async () => {
    const { url } = await server('redis');
    const warned = warnings();
    expect(await databaseOf(`${url}/1?database=2`)).to.equal(1);
    expect(await databaseOf({ url, db: 3, database: 2 })).to.equal(3);
    expect(await databaseOf(`${url}/sessions`)).to.equal(0);
    expect(await databaseOf({ url, db: NaN })).to.equal(0);
    expect(warned()).to.deep.equal(Array(4).fill('SESSION_REDIS_DATABASE'));
  });
});

describeWith(['redis'], 'a % in a URL', () => {
  for (const [sess_driver, scheme] of Object.entries({ redis: 'redis', database: 'mysql' })) {
    it(`is explained for ${scheme} when it is bare, without the password`, () => {
      for (const [login, part] of [
        ['app:hunter2%', 'password'],
        ['app:50%hunter2', 'password'],
        ['app:hunter2%e9', 'password'],
        ['a%p:hunter2', 'user name'],
      ]) {
        const url = `${scheme}://${login}@127.0.0.1:1/0`;
        for (const given of [url, { url }]) {
          const error = thrown(() => middleware({ sess_driver, [sess_driver]: given }));
          expect(error.code).to.equal('SESSION_CONFIG');
          expect(error.message).to.include(part).and.include('%25');
          expect(inspect(error)).to.not.include('hunter2');
        }
      }
    });
  }

  it('works once it is written as the error says', async () => {
    const { port } = await server('redis');
    const user = uniqueName();
    await ask(port, 'ACL', 'SETUSER', user, 'on', '>50%hunter2', '~*', '+@all');
    onCleanUp(() => ask(port, 'ACL', 'DELUSER', user));
    const redis = `redis://${user}:50%25hunter2@127.0.0.1:${port}`;
    await middleware({ sess_driver: 'redis', redis }).ready();
  });
});
