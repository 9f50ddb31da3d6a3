import { readFileSync } from 'node:fs';
import { expect } from 'chai';
import { describeWith, server } from './support/machine.mjs';
import { pgSql } from './support/postgres.mjs';
import { createProject, pack } from './support/project.mjs';
import { KEY, onCleanUp } from './support/site.mjs';
import { uniqueName } from './support/stores.mjs';

const CONFIG = `import { CookieDriver, defineConfig } from 'koa-ci-session';
class Mine extends CookieDriver {}
export default defineConfig({ encryption_key: '${KEY}' as string, sess_driver: Mine });`;

const APP = `
const router = new Router().get('/', (ctx) => {
  ctx.session.set_userdata('n', ctx.session.userdata('n') + 1);
  ctx.body = [ctx.session.userdata('n'), ctx.session instanceof CI_Session];
});
const server = new Koa().use(ciSession()).use(router.routes()).listen(0, '127.0.0.1', async () => {
  const url = 'http://127.0.0.1:' + server.address().port;
  const cookie = (await fetch(url)).headers.get('set-cookie').split(';')[0];
  const response = await fetch(url, { headers: { cookie } });
  console.log(await response.text());
  process.exit();
});`;

describe('the package', () => {
  it('holds only what users need', () => {
    const needed =
      /^(dist\/(lib|drivers)\/.*\.m?[jt]s|docs\/[\w/-]+\.(md|png)|LICENSE|config\/session\.ts|README\.md|package\.json)$/;
    expect(pack().files.filter((file) => !needed.test(file))).to.deep.equal([]);
    expect(pack().files).to.include.members(['LICENSE', 'docs/example.png']);
  });

  for (const [koa, router] of [
    ['koa', 'koa-router'],
    ['koa2', '@koa/router'],
  ]) {
    it(`runs a CommonJS app and an ESM app on ${koa} with ${router}`, async () => {
      const files = {
        'config/session.ts': CONFIG,
        'app.cjs': `const Koa = require('koa'), Router = require('${router}'), { ciSession, CI_Session } = require('koa-ci-session');${APP}`,
        'app.mjs': `import Koa from 'koa'; import Router from '${router}'; import ciSession, { CI_Session } from 'koa-ci-session';${APP}`,
      };
      const project = createProject(files, [['koa', koa], router]);
      for (const app of ['app.cjs', 'app.mjs']) {
        expect(await project.node([app])).to.deep.equal({
          code: 0,
          stdout: '[2,true]\n',
          stderr: '',
        });
      }
    });
  }

  it('gives import and require the same few exports', async () => {
    const script = `const cjs = require('koa-ci-session');
      import('koa-ci-session').then((esm) => console.log(Object.keys({ ...cjs, ...esm }).map((k) => cjs[k] === esm[k] ? k : '!' + k).sort().join()))`;
    expect((await createProject().node(['-e', script])).stdout.trim()).to.equal(
      'CI_Session,CookieDriver,DatabaseDriver,FilesDriver,RedisDriver,SessionError,StoreDriver,ciSession,default,defineConfig',
    );
  });

  it('loads no store client, config loader or legacy format that is not used', async () => {
    const script = `require('koa-ci-session').ciSession({ encryption_key: '${KEY}' }).issue({})
      .then(() => console.log(Object.keys(require.cache).join('\\n')))`;
    const { stdout } = await createProject().node(['-e', script]);
    expect(stdout)
      .to.include('native/format.js')
      .and.not.match(
        /mysql|postgres|ioredis|jiti|dotenv|iconv|\/(ci\d|php|cli)\/|store\.js|(store|php)-repository|store-runner|version[34]|moves|koffi|folder/,
      );
  });

  it('says to install ioredis when it is missing', async () => {
    const script = `require('koa-ci-session').ciSession({ encryption_key: '${KEY}', sess_driver: 'redis', redis: {} })`;
    expect((await createProject().node(['-e', script])).stderr).to.include('npm install ioredis');
  });

  it('needs pg only for PostgreSQL, and then says to install it', async () => {
    const start = (database) =>
      createProject().node([
        '-e',
        `require('koa-ci-session').ciSession({ encryption_key: '${KEY}', sess_driver: 'database', database: '${database}' }).close()`,
      ]);
    expect(await start('mysql://127.0.0.1:1/shop')).to.include({ code: 0, stderr: '' });
    expect((await start('postgres://127.0.0.1:1/shop')).stderr).to.include('npm install pg');
  });

  it('logs a refusal under NODE_DEBUG, without the cookie', async () => {
    const script = `require('koa-ci-session').ciSession({ encryption_key: '${KEY}', config_file: false }).read({ headers: { cookie: 'ci_session=junk' } })`;
    const { stderr } = await createProject().node(['-e', script], {
      env: { NODE_DEBUG: 'ci-session' },
    });
    expect(stderr).to.match(/^CI-SESSION \d+: cookie refused: malformed\n$/);
  });

  for (const file of ['usage.cts', 'usage.mts']) {
    it(`has types that hold in ${file}`, async () => {
      const usage = readFileSync(new URL('types/usage.ts', import.meta.url));
      const project = createProject({ [file]: usage }, [
        '@types/koa',
        '@types/koa-router',
        '@types/node',
      ]);
      expect(await project.tsc('--noEmit', file)).to.include({ code: 0, stdout: '' });
    });
  }

  for (const [file, version] of [
    ['released.ts', '2'],
    ['version3.ts', '3'],
    ['version4.ts', '4'],
  ]) {
    it(`has types that hold in ${file}, beside the config of init --ci ${version}`, async () => {
      const source = readFileSync(new URL(`types/${file}`, import.meta.url));
      const files = { [file]: source };
      if (version !== '2') {
        files['extended.ts'] = readFileSync(new URL('types/extended.ts', import.meta.url));
      }
      const project = createProject(files, ['@types/koa', '@types/node']);
      await project.cli(['init', '--ci', version]);
      const strictest = [
        '--noImplicitOverride',
        '--exactOptionalPropertyTypes',
        '--noUncheckedIndexedAccess',
      ];
      const names = [...Object.keys(files), 'config/session.ts'];
      expect(await project.tsc('--noEmit', ...strictest, ...names)).to.include({
        code: 0,
        stdout: '',
      });
      const script = `const sessions = require('koa-ci-session').ciSession();
        sessions.issue({}).then((cookie) => sessions.read({ headers: { cookie } })).then((s) => console.log(s.userdata('a'), typeof s.get))`;
      const printed = { 2: 'false undefined', 3: 'null undefined', 4: 'null function' }[version];
      expect((await project.node(['-e', script])).stdout).to.equal(`${printed}\n`);
    });
  }
});

describeWith(['postgres'], 'the package with only pg added', () => {
  it('runs an app on PostgreSQL, in the table that its command prints', async () => {
    const [{ url }, table] = [await server('postgres'), uniqueName()];
    const settings = {
      encryption_key: KEY,
      sess_driver: 'database',
      sess_table_name: table,
      database: url,
    };
    const files = {
      'config/session.cjs': `module.exports = ${JSON.stringify(settings)}`,
      'app.mjs': `import Koa from 'koa'; import Router from 'koa-router'; import ciSession, { CI_Session } from 'koa-ci-session';${APP}`,
    };
    const project = createProject(files, ['koa', 'koa-router', 'pg']);
    await pgSql((await project.cli(['schema'])).stdout);
    onCleanUp(() => pgSql(`DROP TABLE ${table}`));
    expect(await project.node(['app.mjs'])).to.deep.equal({
      code: 0,
      stdout: '[2,true]\n',
      stderr: '',
    });
    expect((await pgSql(`TABLE ${table}`))[0].user_data).to.include('"n":2');
  });
});
