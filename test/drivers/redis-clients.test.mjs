// Both ends of the range of ioredis that package.json allows, with the options that change its calls.
import { readFileSync } from 'node:fs';
import { expect } from 'chai';
import newest from 'ioredis';
import oldest from 'ioredis5';
import { clock } from '../support/clock.mjs';
import { describeWith, server } from '../support/machine.mjs';
import { createProject } from '../support/project.mjs';
import { KEY, onCleanUp, set, startSite, times } from '../support/site.mjs';
import { uniqueName } from '../support/stores.mjs';

const CI3 = { ci_version: 3, sess_format: 'ci3', sess_id_length: 32, sess_expiration: 0 };
const NATIVE = { ci_version: 3 };

async function connect(ioredis, serverName, options) {
  const { url, nodes } = await server(serverName);
  const client = nodes ? new ioredis.Cluster(nodes, options) : new ioredis.Redis(url, options);
  onCleanUp(() => client.disconnect());
  return client;
}

describeWith(['redis'], 'the versions of ioredis', () => {
  it('are tested from the oldest that is allowed', () => {
    const read = (path) => JSON.parse(readFileSync(new URL(`../../${path}`, import.meta.url)));
    const { version } = read('node_modules/ioredis5/package.json');
    expect(read('package.json').peerDependencies.ioredis.split(' ')[0]).to.equal(`^${version}`);
  });

  for (const [age, ioredis] of Object.entries({ oldest, newest })) {
    for (const enableAutoPipelining of [false, true]) {
      for (const [format, serverName] of [
        [NATIVE, 'redis'],
        [NATIVE, 'cluster'],
        [CI3, 'redis'],
        [CI3, 'sharded'],
      ]) {
        const setUp = `${format.sess_format ?? 'native'} on ${serverName}`;
        it(`serve parallel users: ${age}, ${setUp}, enableAutoPipelining ${enableAutoPipelining}`, async () => {
          const options = { enableAutoPipelining, keyPrefix: `${uniqueName()}:` };
          const redis = await connect(ioredis, serverName, options);
          const site = await startSite({ ...format, sess_driver: 'redis', redis });
          await site.sessions.ready();
          const users = await times(8, (i) => site.signIn({ user: i, name: '张' }));
          clock.advance(301);
          // These begin first and end together, so that their commands share a turn of the event loop.
          const requests = await times(8, (i) => users[i].begin());
          await times(8, (i) => requests[i].finish(set('a', i)));
          await times(8, async (i) => {
            await times(2, (n) => users[i].copy().visit(set(`k${n}`, n)));
            await users[i].visit((session) => session.sess_regenerate());
            expect(await users[i].get()).to.include({ user: i, name: '张', a: i, k0: 0, k1: 1 });
            await users[i].copy().visit((session) => session.sess_destroy());
            expect(await users[i].get('user')).to.equal(null);
          });
          expect(site.errors).to.deep.equal([]);
        });
      }
    }
  }

  it("include the oldest as the driver's own client", async () => {
    const redis = { url: `${(await server('redis')).url}/3`, enableAutoPipelining: true };
    const settings = [NATIVE, CI3].map((format) => ({
      ...format,
      sess_driver: 'redis',
      redis,
      encryption_key: KEY,
    }));
    const script = `for (const settings of ${JSON.stringify(settings)}) {
      const sessions = (await import('koa-ci-session')).ciSession(settings);
      await sessions.ready();
      const cookie = await sessions.issue({ user: 7 });
      console.log((await sessions.read({ headers: { cookie } })).user);
      await sessions.close();
    }`;
    const project = createProject({}, [['ioredis', 'ioredis5']]);
    expect(await project.node(['--input-type=module', '-e', script])).to.include({
      code: 0,
      stdout: '7\n7\n',
    });
  });
});
