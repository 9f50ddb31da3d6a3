// Runs every sample of docs/guide.md and docs/koa-session.md.
import { mkdirSync, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { bodyParser } from '@koa/bodyparser';
import { expect } from 'chai';
import Koa from 'koa';
import Router from 'koa-router';
import supertest from 'supertest';
import { ROOT } from '../../examples/setup.mjs';
import { clock } from '../support/clock.mjs';
import { describeWith, server } from '../support/machine.mjs';
import { createProject } from '../support/project.mjs';
import { listen, onCleanUp, warnings } from '../support/site.mjs';
import { FILES, forEachDriver, inEachVersion, SIGNED } from '../support/stores.mjs';

/** A page's samples: `files` have a name on their first line, and `fragments` belong in a route. */
function samplesOf(page) {
  const text = readFileSync(join(ROOT, 'docs', page), 'utf8');
  const samples = { files: {}, fragments: [] };
  for (const { 1: code, index } of text.matchAll(/^```[tj]s\n([^]*?)^```/gm)) {
    const name = /^\/\/ (\S+\.m?[tj]s)\n/.exec(code)?.[1];
    const heading = text
      .slice(0, index)
      .match(/^#+ .*/gm)
      .at(-1)
      .replace(/^#+ /, '');
    if (name) samples.files[name] = code;
    else samples.fragments.push({ heading, code });
  }
  return samples;
}

const GUIDE = samplesOf('guide.md');
const KOA_SESSION = samplesOf('koa-session.md');
const FIND_USER = (email, password) => (password === 'right' ? { id: email.length } : undefined);

/** Imports a sample as a process in the project's folder would, and leaves no variable behind. */
async function importIn(project, name) {
  const [cwd, env] = [process.cwd(), process.env];
  process.chdir(project.folder);
  process.env = { PATH: env.PATH };
  try {
    return await import(pathToFileURL(join(project.folder, name)));
  } finally {
    process.chdir(cwd);
    process.env = env;
  }
}

/** Runs an app's sample on a free port in place of its own, and gives the URL. */
async function serve(project, name, code, exports = 'app') {
  project.write(name, code.replace('app.listen(3000);', `export { ${exports} };`));
  const { app, sessions } = await importIn(project, name);
  onCleanUp(() => sessions?.close());
  return (await listen(app)).url;
}

/**
 * Runs a fragment as a series of requests, which its comments separate. A line that ends in
 * `// => value` must give that value. The guide writes `null` for any version's missing item.
 */
async function runFragment(code, browser, missing) {
  let checks = 0;
  const check = (actual, expected, line) => {
    checks++;
    expect(actual, line).to.deep.equal(expected === null ? missing : expected);
  };
  for (const request of code.split(/^(?=\/\/ (?:In the next request|\d+ seconds later):)/m)) {
    clock.advance(Number(/^\/\/ (\d+) seconds/.exec(request)?.[1] ?? 0));
    const body = request.replace(
      /^(.*); \/\/ => (.*)$/gm,
      (line, actual, expected) => `check(${actual}, ${expected}, ${JSON.stringify(line)});`,
    );
    const route = new Function('ctx', 'check', body);
    await browser.visit((_, ctx) => route(ctx, check));
  }
  expect(checks).to.equal(code.match(/\/\/ =>/g).length);
}

forEachDriver('the guide', inEachVersion([SIGNED, FILES]), (open, { version = 2 }, missing) => {
  for (const { heading, code } of GUIDE.fragments) {
    const versions = /^\/\/ Versions? (.*)/.exec(code)?.[1] ?? '2, 3 and 4';
    if (!versions.includes(version)) continue;
    it(`shows true results under "${heading}"`, async () => {
      await runFragment(code, (await open()).browser(), missing);
    });
  }

  it('names the calls that remove tempdata', async () => {
    const text = readFileSync(join(ROOT, 'docs/guide.md'), 'utf8');
    const row = text.split('\n').find((line) => line.startsWith(`| ${version} |`));
    const code = [
      "ctx.session.set_tempdata('coupon', 'TEA10');",
      ...row.match(/\w+\('coupon'\)/g).map((call) => `ctx.session.${call};`),
      'ctx.session.tempdata(); // => {}',
      'ctx.session.coupon; // => undefined',
    ].join('\n');
    await runFragment(code, (await open()).browser(), missing);
  });

  it('signs a user in under a new ID, and out with a message', async () => {
    const { addLogin } = await import(
      `data:text/javascript,${encodeURIComponent(GUIDE.files['login.mjs'])}`
    );
    const router = new Router();
    addLogin(router, FIND_USER);
    router.get('/login', (ctx) => (ctx.body = ctx.session.flashdata('notice') || ''));
    router.get('/id', (ctx) => (ctx.body = ctx.session.session_id));
    const app = new Koa()
      .use((await open()).sessions)
      .use(bodyParser())
      .use(router.routes());
    const browser = supertest.agent((await listen(app)).url);
    const submit = (password) => browser.post('/login').send({ email: 'ada', password });

    await submit('wrong').redirects(1).expect('Wrong email or password.');
    await browser.get('/account').expect('Location', '/login');
    const idBefore = (await browser.get('/id')).text;
    await submit('right').redirects(1).expect('You are user 3');
    expect((await browser.get('/id')).text).to.not.equal(idBefore);
    await browser.post('/logout').expect(302);
    await browser.get('/login').expect('You are signed out.');
    await browser.get('/account').expect('Location', '/login');
  });
});

describe("the guide's first app", () => {
  for (const usesFolder of [false, true]) {
    it(`counts visits with the config of ${usesFolder ? 'its last section' : 'init'}`, async () => {
      const project = createProject();
      await project.cli(['init', '--ci', '3']);
      const folder = join(project.folder, 'sessions');
      mkdirSync(folder, { mode: 0o700 });
      if (usesFolder) project.write('config/session.ts', GUIDE.files['config/session.ts']);
      const browser = supertest.agent(
        await serve(project, 'visits.mjs', GUIDE.files['visits.mjs']),
      );
      await browser.get('/').expect('Visit 1');
      await browser.get('/').expect('Visit 2');
      const records = readdirSync(folder).filter((name) => !name.startsWith('.'));
      expect(records).to.have.length(usesFolder ? 1 : 0);
    });
  }
});

describe("the guide and koa-session's page", () => {
  it('have no sample that this file does not run', () => {
    expect(GUIDE.files).to.have.all.keys('visits.mjs', 'login.mjs', 'config/session.ts');
    expect(KOA_SESSION.files).to.have.all.keys('shop.mjs', 'config/session.ts');
    expect(KOA_SESSION.fragments).to.deep.equal([]);
  });
});

describeWith(['redis'], "the app on koa-session's page", () => {
  it('guards a page, remembers a user, and signs one user out everywhere', async () => {
    const warned = warnings();
    const project = createProject({ 'users.mjs': `export const findUser = ${FIND_USER};` }, [
      'koa',
      'koa-router',
      '@koa/bodyparser',
      'ioredis',
    ]);
    await project.cli(['init', '--ci', '3']);
    project.write('.env', `${project.read('.env')}REDIS_URL=${(await server('redis')).url}\n`);
    project.write('config/session.ts', KOA_SESSION.files['config/session.ts']);
    const url = await serve(project, 'shop.mjs', KOA_SESSION.files['shop.mjs'], 'app, sessions');
    const logIn = (form) => supertest(url).post('/login').send(form);
    const signIn = async (email, remember) => {
      const { headers } = await logIn({ email, password: 'right', remember }).expect(204);
      expect(headers['set-cookie'][0]).to.include(`Max-Age=${remember ? 2592000 : 86400};`);
      return { cookie: headers['set-cookie'][0].split(';')[0] };
    };
    const account = (headers) => supertest(url).get('/account').set(headers);

    expect((await account({}).expect(401)).headers).to.not.have.property('set-cookie');
    await logIn({ email: 'ada', password: 'wrong' }).expect(401);
    await supertest(url).post('/logout-everywhere').expect(401);
    const [laptop, phone] = [await signIn('ada'), await signIn('ada', true)];
    const otherUser = await signIn('grace');
    await account(phone).expect(200, { user_id: 3 });

    const everywhere = supertest(url).post('/logout-everywhere').set(laptop);
    await everywhere.expect(204).expect('Set-Cookie', /Max-Age=0;/);
    await account(laptop).expect(401);
    await account(phone).expect(401);
    await account(otherUser).expect(200, { user_id: 5 });
    await account(await signIn('ada')).expect(200);
    await supertest(url).post('/logout').set(otherUser).expect(204);
    await account(otherUser).expect(401);
    expect(warned()).to.deep.equal([]);
  });
});
