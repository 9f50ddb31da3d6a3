import { expect } from 'chai';
import { createProject } from '../support/project.mjs';

const USAGE = `import Koa = require('koa');
import { ciSession } from 'koa-ci-session';
import { ciCsrf, type Csrf, type CsrfOptions } from 'koa-ci-session/csrf';
const options: CsrfOptions = { csrfProtection: 'cookie', except: (ctx) => ctx.path === '/' };
new Koa().use(ciSession()).use(ciCsrf(options)).use((ctx) => {
  const csrf: Csrf = ctx.state.csrf;
  ctx.body = ctx.state.csrf.token + csrf.name;
});
new Koa<{ user: string }>().use(ciCsrf(options));
// @ts-expect-error There is no such place.
ciCsrf({ csrfProtection: 'header' });`;

describe('koa-ci-session/csrf, from the tarball', () => {
  it('gives import and require the same function, and nothing else', async () => {
    const script = `const cjs = require('koa-ci-session/csrf');
      Promise.all([import('koa-ci-session'), import('koa-ci-session/csrf')]).then(([main, esm]) => {
        const app = new (require('koa'))();
        app.use(main.ciSession({ config_file: false, encryption_key: '0123456789abcdef'.repeat(2) }));
        app.use(esm.ciCsrf({ csrfProtection: 'session' })).use((ctx) => (ctx.body = ctx.state.csrf.token));
        const server = app.listen(0, '127.0.0.1', async () => {
          const token = await (await fetch('http://127.0.0.1:' + server.address().port)).text();
          console.log(Object.keys(cjs).join(), Object.keys(esm).join(), cjs.ciCsrf === esm.ciCsrf, token.length);
          process.exit();
        });
      })`;
    const { stdout, stderr } = await createProject().node(['-e', script]);
    expect(stdout, stderr).to.equal('ciCsrf ciCsrf true 32\n');
  });

  const node10 = '--module commonjs --moduleResolution node10 --ignoreDeprecations 6.0';
  for (const [resolution, args] of [
    ['nodenext', 'usage.cts usage.mts'],
    ['node10', `${node10} usage.ts`],
  ]) {
    it(`has types under moduleResolution ${resolution}`, async () => {
      const files = { 'usage.cts': USAGE, 'usage.mts': USAGE, 'usage.ts': USAGE };
      const project = createProject(files, ['@types/koa', '@types/node']);
      const result = await project.tsc('--noEmit', '--skipLibCheck', ...args.split(' '));
      expect(result).to.include({ code: 0, stdout: '' });
    });
  }
});
