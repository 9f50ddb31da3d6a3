// Save paths as each release of CodeIgniter reads them.
import { join } from 'node:path';
import { inspect } from 'node:util';
import { expect } from 'chai';
import { Redis } from 'ioredis';
import { idOf } from '../formats/ci3/php.mjs';
import { describeWith } from '../support/machine.mjs';
import { createProject } from '../support/project.mjs';
import { ask, scratchFolder, startRedis } from '../support/servers.mjs';
import {
  middleware,
  onCleanUp,
  readBack,
  rejection,
  signInTo,
  startSite,
  warnings,
} from '../support/site.mjs';

const inFormat = (version) => ({
  ci_version: version,
  sess_format: `ci${version}`,
  sess_id_length: 32,
  sess_driver: 'redis',
});

describeWith(['redis'], 'the keys that a Redis save path leads to', () => {
  let server, socket;
  before(async () => {
    socket = join(scratchFolder(), 'socket');
    server = await startRedis(['--unixsocket', socket]);
  });
  after(() => server.kill());

  async function keysIn(db) {
    const client = new Redis(server.url, { db });
    onCleanUp(() => client.disconnect());
    return client.keys('*');
  }

  for (const [version, query, db, prefix, isWarned = false] of [
    [3, '?prefix=', 0, 'ci_session:'],
    [3, '?auth=&database=&prefix=&timeout=1.5', 0, 'ci_session:'],
    [3, '?prefix=a+b%3A&database=2', 2, 'a+b%3A'],
    [3, '?database=2x&prefix=&prefix=one: two', 2, 'one:'],
    [3, '?database=sessions', 0, 'ci_session:'],
    [3, '/?database=2', 2, 'ci_session:', true],
    [4, '?database=2x&persistent=1', 2, 'ci_session:ci_session:'],
    [4, '?prefix=a%2Bb:', 0, 'a+b:'],
    [4, '?prefix=a+b%3A', 0, 'a b:', true],
    [4, '?prefix=', 0, '', true],
    [4, '?database=1&database=2', 2, 'ci_session:ci_session:', true],
  ]) {
    it(`are "${prefix}" in database ${db} for version ${version} and ${query}`, async () => {
      await ask(server.port, 'FLUSHALL');
      const warned = warnings();
      const sess_save_path = `tcp://127.0.0.1:${server.port}${query}`;
      const browser = await signInTo(startSite({ ...inFormat(version), sess_save_path }));
      expect(await keysIn(db)).to.deep.equal([prefix + idOf(browser)]);
      expect(warned()).to.deep.equal(isWarned ? ['SESSION_REDIS_SAVE_PATH'] : []);
    });
  }

  it('keep an empty prefix in the native format', async () => {
    await ask(server.port, 'FLUSHALL');
    const sess_save_path = `tcp://127.0.0.1:${server.port}?prefix=`;
    await signInTo(startSite({ ci_version: 3, sess_driver: 'redis', sess_save_path }));
    expect((await keysIn(0))[0]).to.match(/^\{/);
  });

  it('may be behind a socket of any name', async () => {
    for (const scheme of ['unix', 'tcp']) {
      await middleware({ ...inFormat(3), sess_save_path: `${scheme}://${socket}` }).ready();
    }
  });
});

describeWith(['redis'], 'the login in a Redis save path', () => {
  /** Gives a function that turns a query into a path on a server with this default password. */
  async function serverWith(password) {
    const server = await startRedis([]);
    onCleanUp(() => server.kill());
    await ask(server.port, 'ACL', 'SETUSER', 'app', 'on', '>hunter2', '~*', '+@all');
    await ask(server.port, 'CONFIG', 'SET', 'requirepass', password);
    return (query) => `tcp://127.0.0.1:${server.port}?database=1&${query}`;
  }

  async function expectLogin(settings) {
    const site = await startSite(settings);
    expect(await readBack(site, 'user')).to.equal(7);
    expect(site.errors).to.deep.equal([]);
  }

  it('may be an array, in any of its spellings', async () => {
    const pathWith = await serverWith('secret');
    for (const format of [inFormat(4), inFormat(3), { sess_driver: 'redis' }]) {
      for (const query of [
        'auth[]=app&auth[]=hunter2',
        'auth[1]=hunter2&auth[0]=app',
        'auth[user]=app&auth[pass]=hunter2',
        'auth[]=secret',
      ]) {
        await expectLogin({ ...format, sess_save_path: pathWith(query) });
      }
    }
  });

  for (const [password, release] of [
    ['a+b%41', '4.4'],
    ['a bA', '4.5'],
  ]) {
    it(`is the password that ${release} reads, where it has + or %`, async () => {
      const pathWith = await serverWith(password);
      await expectLogin({ ...inFormat(4), sess_save_path: pathWith('auth=a+b%41') });
    });
  }

  it('is tried in both readings on the oldest ioredis too', async () => {
    const settings = { ...inFormat(4), sess_save_path: (await serverWith('a+b'))('auth=a+b') };
    const script = `const sessions = require('koa-ci-session').ciSession(${JSON.stringify(settings)});
      sessions.ready().then(() => sessions.close())`;
    const project = createProject({}, [['ioredis', 'ioredis5']]);
    expect(await project.node(['-e', script])).to.include({ stderr: '', code: 0 });
  });

  it('is reported, and not shown, when it is wrong in both readings', async () => {
    const pathWith = await serverWith('secret');
    const sessions = middleware({ ...inFormat(4), sess_save_path: pathWith('auth=hunter2+x') });
    for (let i = 0; i < 2; i++) {
      const error = await rejection(sessions.ready());
      expect(error.message).to.include('WRONGPASS');
      expect(inspect(error)).to.not.include('hunter2');
    }
  });
});
