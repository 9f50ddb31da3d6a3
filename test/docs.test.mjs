import { spawnSync } from 'node:child_process';
import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { bodyParser } from '@koa/bodyparser';
import { expect } from 'chai';
import Koa from 'koa';
import Router from 'koa-router';
import { ciCsrf } from 'koa-ci-session/csrf';
import supertest from 'supertest';
import { ROOT } from '../examples/setup.mjs';
import { clock } from './support/clock.mjs';
import { describeWith, server } from './support/machine.mjs';
import { createProject } from './support/project.mjs';
import { sharedOn } from './support/shared-stores.mjs';
import { AJAX, KEY, listen, onCleanUp, signInTo, startSite, warnings } from './support/site.mjs';
import {
  createTable,
  forEachDriver,
  inEachVersion,
  FILES,
  SIGNED,
  sql,
} from './support/stores.mjs';

const PAGES = [
  'README.md',
  ...readdirSync(join(ROOT, 'docs'), { recursive: true }).map((name) => `docs/${name}`),
]
  .filter((name) => name.endsWith('.md'))
  .map((name) => ({ name, text: readFileSync(join(ROOT, name), 'utf8') }));

/** The tests in test/docs/ run the samples of these pages, which are not compiled here. */
const GUIDES = ['docs/guide.md', 'docs/koa-session.md', 'docs/deploying.md'];
const COMPILED_PAGES = PAGES.filter(({ name }) => !GUIDES.includes(name));

/** The samples, by the file name on their first line. One with no name is a fragment of an app. */
const SAMPLES = Object.fromEntries(
  COMPILED_PAGES.flatMap(({ text }) => [...text.matchAll(/^```[tj]s\n([^]*?)^```/gm)]).map(
    ([, code], i) => {
      const name = /^\/\/ (\S+\.m?[tj]s)\n/.exec(code)?.[1];
      const context = `import Koa from 'koa'; import Router from 'koa-router';
      import { ciSession } from 'koa-ci-session'; const app = new Koa(), router = new Router();`;
      return name ? [name, code] : [`fragment-${i}.ts`, `${context}\n${code}`];
    },
  ),
);

const TYPES = ['koa', 'koa-router', 'node'].map((name) => `@types/${name}`);
const PACKAGES = [
  'koa',
  'koa-router',
  '@koa/bodyparser',
  'socket.io',
  'koa-passport',
  'passport-local',
  'passport-oauth2',
  ...TYPES,
];
const projects = {};

/** A new project for one version, with its samples compiled under the options of tsc --init. */
function projectOf(version) {
  return (projects[version] ??= (async () => {
    const own = Object.entries(SAMPLES).filter(
      ([name]) => (/^v(\d)\//.exec(name)?.[1] ?? '2') === `${version}`,
    );
    const project = createProject(
      { ...Object.fromEntries(own), 'package.json': '{"type":"module"}' },
      PACKAGES,
    );
    await project.cli(['init', '--ci', `${version}`]);
    const tsc = join(ROOT, 'node_modules/typescript/bin/tsc');
    await project.node([tsc, '--init']);
    return Object.assign(project, { compiled: await project.node([tsc]) });
  })());
}

/** Imports a sample as an app in its project's folder would. */
async function load(name, version = 2) {
  const { folder } = await projectOf(version);
  const [cwd, key] = [process.cwd(), process.env.CI_ENCRYPTION_KEY];
  process.chdir(folder);
  return import(pathToFileURL(join(folder, name))).finally(() => {
    process.chdir(cwd);
    if (key === undefined) delete process.env.CI_ENCRYPTION_KEY;
  });
}

describe('the samples in the docs', () => {
  for (const version of [2, 3, 4]) {
    it(`compile under version ${version}`, async () => {
      expect((await projectOf(version)).compiled).to.include({ code: 0, stdout: '' });
    });
  }

  it('have a controller that signs a user in and out', async () => {
    const { app } = await load('v3/account.js', 3);
    const browser = supertest.agent((await listen(app)).url);
    const submit = (password) => browser.post('/account/submit').send({ password }).redirects(1);
    await browser.get('/account').redirects(1).expect('Please sign in.');
    await submit('wrong').expect('');
    await submit('right').expect('Welcome, ada');
    await browser.get('/account').expect(' ada');
    // On a redirect, superagent sends an expired cookie again.
    await browser.post('/account/logout').expect(302);
    await browser.get('/account').redirects(1).expect('Please sign in.');
  });

  it('have a login whose forms need their tokens, and that remembers if asked', async () => {
    const browser = supertest.agent((await listen((await load('login-form.js')).app)).url);
    async function submit(fields) {
      const [, path, token] = /action="(.*?)".*?value="(\w+)"/.exec((await browser.get('/')).text);
      const post = () => browser.post(path).type('form');
      await post().send(fields).expect(403);
      const { headers } = await post().send({ ...fields, csrf_test_name: token });
      return `${path} ${/Max-Age=\d+/.exec(headers['set-cookie'])}`;
    }
    expect(await submit({ password: 'right' })).to.equal('/login null');
    expect(await submit({})).to.equal('/logout Max-Age=0');
    expect(await submit({ password: 'right', remember: 'on' })).to.equal('/login Max-Age=2592000');
  });

  it('tell PHP the last page, and leave out what is not a page', async () => {
    const { rememberPage } = await load('previous-url.mjs');
    const site = await startSite({ ci_version: 4 });
    const browser = await site.signIn();
    const open = (path, route, options) =>
      browser.request((_, ctx) => rememberPage(ctx, () => route(ctx)), { path, ...options });
    const page = (ctx) => ((ctx.type = 'html'), (ctx.body = '<p>'));
    await open('/page?n=2', page);
    await open('/json', (ctx) => (ctx.body = {}));
    await open('/moved', (ctx) => ctx.redirect('/'));
    await open('/download', (ctx) => (ctx.attachment('a.html'), page(ctx)));
    await open('/missing', (ctx) => (page(ctx), (ctx.status = 404)));
    await open('/script', page, AJAX);
    await open('/form', page, { method: 'post' });
    expect(await browser.get('_ci_previous_url')).to.equal(`${site.server.url}/page?n=2`);
  });

  it('have recipes that do what PHP does', async () => {
    const names = ['cart', 'forms', 'views', 'empty'];
    const recipes = {};
    for (const name of names) Object.assign(recipes, await load(`v4/${name}.js`, 4));
    const { add, withInput, old, sessionInViews, empty } = recipes;
    const browser = await signInTo(startSite({ ci_version: 4 }), { coupon: 'x' });
    await browser.visit(
      (session, ctx) => (
        add(session, 'a'),
        withInput(ctx, { name: { first: 'Ada' } }, { age: 'Required' })
      ),
      { path: '/?page=2' },
    );
    await browser.visit(async (session, ctx) => {
      await sessionInViews(ctx, async () => add(session, 'b'));
      expect(ctx.state.session().get()).to.deep.equal({ cart: ['a', 'b'], views: 2 });
      expect(ctx.state.session('_ci_validation_errors.age')).to.equal('Required');
      expect(['name.first', 'page', 'age'].map((key) => old(ctx, key, '-'))).to.deep.equal([
        'Ada',
        '2',
        '-',
      ]);
    });
    expect(
      [null, false, 0, '', '0', [], {}, '0.0', [0], ' '].map(empty).map(Number).join(''),
    ).to.equal('1111111000');
  });

  it('have a driver that merges parallel writes across an ID change, and collects', async () => {
    const { MemoryDriver } = await load('memory-driver.js');
    const { ciSession } = await load('node_modules/koa-ci-session/dist/lib/index.mjs');
    const sessions = ciSession({
      config_file: false,
      encryption_key: KEY,
      sess_driver: MemoryDriver,
    });
    const app = new Koa().use(sessions).use(async (ctx) => {
      await new Promise(setImmediate);
      ctx.session.set_userdata(ctx.path, 1);
      ctx.status = 204;
    });
    const { url } = await listen(app);
    const cookie = await sessions.issue({ user: 7 });
    clock.advance(301);
    await Promise.all(
      Array.from({ length: 20 }, (_, i) => supertest(url).get(`/${i}`).set({ cookie }).expect(204)),
    );
    expect(
      Object.keys((await sessions.read({ headers: { cookie } })).all_userdata()),
    ).to.have.length(25);
    clock.advance(7201);
    expect(await sessions.gc()).to.equal(1);
  });
});

describe('the sample store in the docs', () => {
  it('passes checkStore', async () => {
    const project = await projectOf(2);
    expect(await project.node(['check-memory-store.js'])).to.include({ code: 0, stderr: '' });
  });
});

describeWith(['mariadb'], 'the sample that checks a configured store', () => {
  it('passes on a table that is there, and fails on one that is not', async () => {
    const project = createProject({
      'check.mjs': (await projectOf(2)).read('check-configured-store.js'),
      'config/session.ts': `export default { encryption_key: '${KEY}',
        database: '${(await server('mariadb')).url}', sess_table_name: process.env.TABLE };`,
    });
    const check = (TABLE) => project.node(['check.mjs'], { env: { TABLE } });
    expect(await check(await createTable())).to.include({ code: 0, stderr: '' });
    expect((await check('not_there')).stderr).to.match(/ready\(\) rejected.*not_there/);
  });
});

describeWith(['php'], 'the PHP samples in the docs', () => {
  it('compile', () => {
    const samples = PAGES.flatMap(({ text }) => [...text.matchAll(/^```php\n([^]*?)^```/gm)]);
    const statuses = samples.map(([, input]) => spawnSync('php', ['-l'], { input }).status);
    expect([...new Set(statuses)]).to.deep.equal([0]);
  });
});

forEachDriver(
  'the page on Koa middleware',
  [...inEachVersion([SIGNED, FILES]), sharedOn('files', 3)],
  (open) => {
    async function serve() {
      const [{ addSignIn }, { addOAuth }] = [await load('sign-in.mjs'), await load('oauth.mjs')];
      const provider = await listen(
        new Koa().use((ctx) => {
          if (ctx.path === '/token') ctx.body = { access_token: 'bob' };
          else ctx.redirect(`${ctx.query.redirect_uri}?code=1&state=${ctx.query.state}`);
        }),
      );
      const [app, router] = [
        new Koa().use((await open()).sessions).use(bodyParser()),
        new Router(),
      ];
      app.use(ciCsrf({ csrfProtection: 'session', tokenName: '_csrf' }));
      addSignIn(app, router, (name, password) => password === 'right' && { name });
      const urls = { authorizationURL: provider.url, tokenURL: `${provider.url}/token` };
      addOAuth(router, { ...urls, clientID: 'shop', clientSecret: 'secret' }, (name) => ({ name }));
      router.get(
        '/',
        (ctx) => (ctx.body = { name: ctx.state.user?.name, _csrf: ctx.state.csrf.token }),
      );
      const browser = supertest.agent((await listen(app.use(router.routes()))).url);
      return { browser, home: async () => (await browser.get('/').expect(200)).body };
    }

    it('signs in and out with Passport, behind a CSRF token', async () => {
      const warned = warnings();
      const { browser, home } = await serve();
      const { _csrf } = await home();
      const form = { username: 'ada', password: 'right' };
      await browser.post('/login').send(form).expect(403);
      await browser
        .post('/login')
        .send({ ...form, _csrf, password: 'wrong' })
        .expect(401);
      for (let round = 0; round < 2; round++) {
        const before = await home();
        await browser
          .post('/login')
          .send({ ...form, ...before })
          .expect(302);
        const after = await home();
        expect(after).to.include({ name: 'ada' });
        await browser.post('/logout').send(before).expect(403);
        await browser.post('/logout').send(after).expect(302);
        expect(await home()).to.not.have.property('name');
      }
      expect(warned()).to.not.include('SESSION_IS_NEW').and.not.include('SESSION_MAX_AGE');
    });

    it('makes an OAuth round trip, whose state works once', async () => {
      const { browser, home } = await serve();
      const { location } = (await browser.get('/oauth').expect(302)).headers;
      const back = new URL((await fetch(location, { redirect: 'manual' })).headers.get('location'));
      await browser.get(back.pathname + back.search).expect(302);
      expect(await home()).to.include({ name: 'bob' });
      await browser.get(back.pathname + back.search).expect(403);
    });
  },
);

for (const tools of [[], ['mariadb']]) {
  describeWith(tools, `the README's steps (${tools[0] ?? 'cookie'})`, () => {
    it('end in a passing test', async () => {
      const files = Object.entries(SAMPLES).filter(([name]) => name.startsWith('app.'));
      const project = createProject(Object.fromEntries(files), ['koa', 'koa-router', 'supertest']);
      await project.cli(['init', '--ci', '3']);
      const table = `readme_${process.pid}`;
      if (tools[0]) {
        const config = project
          .read('config/session.ts')
          .replace('use_database: false', 'use_database: true');
        project.write('config/session.ts', config.replace('ci_sessions', table));
        project.write(
          '.env',
          `${project.read('.env')}DATABASE_URL=${(await server('mariadb')).url}\n`,
        );
        await sql((await project.cli(['schema'])).stdout);
        onCleanUp(() => sql('DROP TABLE ??', [table]));
      }
      const { code, stdout } = await project.node(['--test', '--test-reporter=tap']);
      expect({ code, stdout })
        .to.include({ code: 0 })
        .and.property('stdout')
        .to.include('# pass 1');
      if (tools[0]) expect(await sql('SELECT 1 FROM ??', [table])).to.have.length(1);
    });
  });
}

describe('the docs', () => {
  it('link only to pages and headings that exist', () => {
    const anchors = (text) =>
      text.match(/^#+ .*/gm).map((h) =>
        h
          .toLowerCase()
          .replace(/^#+ |[^\w -]/g, '')
          .replaceAll(' ', '-'),
      );
    for (const { name, text } of PAGES) {
      for (const [link, file, anchor] of text.matchAll(
        /(?:\]\(|src=")(?!http)([^)#"]*)(?:#([^)]*))?[)"]/g,
      )) {
        const target = join(ROOT, file ? join(dirname(name), file) : name);
        expect(existsSync(target), `${name} ${link}`).to.equal(true);
        if (anchor) expect(anchors(readFileSync(target, 'utf8')), name).to.include(anchor);
      }
    }
  });

  it('read in a terminal', () => {
    for (const { name, text } of PAGES) {
      const wide = text
        .split('\n')
        .filter((line) => line.length > 120 || /^\|.* {2}\||^\| *\|/.test(line));
      expect(wide, name).to.deep.equal([]);
    }
  });

  it('name every setting, error code and reason', () => {
    const read = (file) => readFileSync(join(ROOT, file), 'utf8');
    const expectAll = (page, source, pattern) => {
      const names = read(source).match(pattern);
      expect(names.filter((name) => !read(page).includes(`\`${name}\``))).to.deep.equal([]);
    };
    expectAll('docs/settings.md', 'lib/config/config.ts', /\w+(?=\?:)/g);
    expectAll('docs/troubleshooting.md', 'lib/model/errors.ts', /SESSION_\w+/g);
    expectAll('docs/troubleshooting.md', 'lib/model/state.ts', /(?<=\| ')(?!none)\w+/g);
  });
});
