// An app loads only the code that its settings call for.
import { expect } from 'chai';
import { createProject } from './support/project.mjs';
import { scratchFolder } from './support/servers.mjs';
import { KEY } from './support/site.mjs';

/** The files that are loaded once an app has served a first visit and a second. */
async function loadedBy(settings, project = createProject()) {
  const script = `const app = new (require('koa'))();
    app.use(require('koa-ci-session').ciSession(${JSON.stringify(settings) ?? ''}));
    app.use((ctx) => (ctx.body = ctx.session.set_userdata('a', 1) ?? 'ok'));
    const server = app.listen(0, '127.0.0.1', async () => {
      const url = 'http://127.0.0.1:' + server.address().port;
      const cookie = (await fetch(url)).headers.get('set-cookie')?.split(';')[0] ?? '';
      await fetch(url, { headers: { cookie } });
      console.log(Object.keys(require.cache).join('\\n'));
      process.exit();
    });`;
  const { stdout } = await project.node(['-e', script]);
  expect(stdout).to.include('native/format.js');
  return stdout;
}

const BASE = { config_file: false, encryption_key: KEY };

describe('the code that is loaded', () => {
  it('is at most 55 of our files for a cookie app, and no cipher if the cookie is only signed', async () => {
    const project = createProject();
    await project.cli(['init']);
    const loaded = await loadedBy(undefined, project);
    expect(loaded.match(/\/dist\/(lib|drivers)\//g).length).to.be.within(30, 55);
    expect(loaded).to.not.match(/tweetnacl|\/lib\/(users|moves|lock|csrf)\/|config\/previous/);
  });

  const STORES = {
    files: () => ({ sess_driver: 'files', sess_save_path: scratchFolder() }),
    MySQL: () => ({ sess_driver: 'database', database: 'mysql://127.0.0.1:1/shop' }),
  };
  for (const [name, store] of Object.entries(STORES)) {
    it(`has nothing for PHP's records in the native format: ${name}`, async () => {
      const loaded = await loadedBy({ ...BASE, ...store() });
      expect(loaded).to.not.match(/\/(lib|drivers)\/.*(php|named-locks)/);
    });
  }

  it('has nothing for moves under version 3 with cookie_prefix', async () => {
    const loaded = await loadedBy({ ...BASE, ci_version: 3, cookie_prefix: 'shop_' });
    expect(loaded).to.not.include('/lib/moves/');
  });
});
