import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { bodyParser } from '@koa/bodyparser';
import { expect } from 'chai';
import Koa from 'koa';
import supertest from 'supertest';
import { ROOT } from '../examples/setup.mjs';
import { clock } from './support/clock.mjs';
import { describeWith, server } from './support/machine.mjs';
import { createProject } from './support/project.mjs';
import { KEY, listen, onCleanUp } from './support/site.mjs';
import { sql } from './support/stores.mjs';

const PAGES = ['README.md', ...readdirSync(join(ROOT, 'docs')).map((name) => `docs/${name}`)]
  .filter((name) => name.endsWith('.md'))
  .map((name) => ({ name, text: readFileSync(join(ROOT, name), 'utf8') }));

/** The samples, by the file name on their first line. One with no name is a fragment of an app. */
const SAMPLES = Object.fromEntries(
  PAGES.flatMap(({ text }) => [...text.matchAll(/^```[tj]s\n([^]*?)^```/gm)]).map(([, code], i) => {
    const name = /^\/\/ (\S+\.m?[tj]s)\n/.exec(code)?.[1];
    const context = `import Koa from 'koa'; import Router from 'koa-router';
      import { ciSession } from 'koa-ci-session'; const app = new Koa(), router = new Router();`;
    return name ? [name, code] : [`fragment-${i}.ts`, `${context}\n${code}`];
  }),
);

const SUPPORT = `import '@koa/bodyparser';
  export const view = (page: string, data: object) => ({ page, ...data });
  export const users = { check: async (form: unknown) => (JSON.stringify(form).includes('right') ? { id: 1, name: 'ada' } : null) };`;

describe('the samples in the docs', () => {
  let project;
  let compiled;
  const load = (name) => import(pathToFileURL(join(project.folder, name)));

  /** An app on the project's own copy of the package. */
  async function serve(settings, ...routes) {
    const { ciSession } = await load('node_modules/koa-ci-session/dist/lib/index.mjs');
    const sessions = ciSession({ config_file: false, encryption_key: KEY, ...settings });
    const app = routes.reduce((app, route) => app.use(route), new Koa().use(sessions));
    return { sessions, url: (await listen(app)).url };
  }

  before(async () => {
    const types = ['koa', 'koa-router', 'node', 'ws'].map((name) => `@types/${name}`);
    const files = { ...SAMPLES, 'support.ts': SUPPORT, 'package.json': '{"type":"module"}' };
    project = createProject(files, ['koa', 'koa-router', '@koa/bodyparser', 'ws', ...types]);
    compiled = await project.tsc(
      '--skipLibCheck',
      ...Object.keys(files).filter((name) => name.endsWith('.ts')),
    );
  });

  it('compile', () => {
    expect(Object.keys(SAMPLES)).to.have.length.above(10);
    expect(compiled).to.include({ code: 0, stdout: '' });
  });

  it('have a ported controller that signs a user in and out', async () => {
    const { url } = await serve({}, bodyParser(), (await load('account.js')).account.routes());
    const browser = supertest.agent(url);
    const submit = (password) => browser.post('/account/submit').send({ password }).redirects(1);
    await browser.get('/account').redirects(1).expect({ page: 'login', notice: 'Please sign in.' });
    await submit('wrong').expect({ page: 'login', notice: 'Wrong password.' });
    await submit('right').expect({ page: 'account', name: 'ada', notice: 'Welcome back.' });
    await browser.post('/account/logout').expect(302);
    await browser.get('/account').expect('Location', '/account/login');
  });

  it('have a driver that merges parallel writes across an ID change, and collects', async () => {
    const { MemoryDriver } = await load('memory-driver.js');
    const { url, sessions } = await serve({ sess_driver: MemoryDriver }, async (ctx) => {
      await new Promise(setImmediate);
      ctx.session.set_userdata(ctx.path, 1);
      ctx.status = 204;
    });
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

for (const tools of [[], ['mariadb']]) {
  describeWith(tools, `the README's steps (${tools[0] ?? 'cookie'})`, () => {
    it('end in a passing test', async () => {
      const files = Object.entries(SAMPLES).filter(([name]) => name.startsWith('app.'));
      const project = createProject(Object.fromEntries(files), ['koa', 'supertest']);
      await project.cli(['init']);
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
