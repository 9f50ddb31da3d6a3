import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { bodyParser } from '@koa/bodyparser';
import { expect } from 'chai';
import { transformSync } from 'esbuild';
import Koa from 'koa';
import supertest from 'supertest';
import { createProject } from '../support/project.mjs';
import { scratchFolder } from '../support/servers.mjs';
import { KEY, listen, onCleanUp } from '../support/site.mjs';
import { blocks, edit } from './samples.mjs';

/** An app made of the page's samples, with a login page and a form of its own. */
async function startApp() {
  const settings = {
    config_file: false,
    encryption_key: KEY,
    sess_driver: 'files',
    sess_save_path: scratchFolder(),
    sess_user_key: 'user_id',
    sess_max_per_user: 3,
  };
  const samples = blocks('users', 'ts').filter((code) => !code.startsWith('// config/'));
  const files = samples.map((code, i) => [`${i}.mjs`, transformSync(code, { loader: 'ts' }).code]);
  files[0][1] = edit(files[0][1], 'ciSession()', `ciSession(${JSON.stringify(settings)})`);
  const index = [...files.map(([name]) => `./${name}`), 'koa-ci-session/csrf']
    .map((name) => `export * from '${name}';`)
    .join('\n');
  const project = createProject({ ...Object.fromEntries(files), 'index.mjs': index }, [
    'koa-router',
  ]);
  const page = await import(pathToFileURL(join(project.folder, 'index.mjs')));
  const { sessions, router } = page;
  onCleanUp(() => sessions.close());

  router.get('/login', (ctx) => {
    const { session, state } = ctx;
    const why = page.takeReason(session);
    ctx.body = { why, user: page.shownUser(session), token: state.csrf.token };
  });
  router.post('/login', (ctx) => {
    page.signIn(ctx.session, 7, ctx.request.body.remember);
    ctx.status = 204;
  });
  router.post('/act-as', (ctx) => {
    page.actAs(ctx.session, 8);
    ctx.status = 204;
  });
  const app = new Koa().use(sessions);
  page.explainSignOuts(app);
  app.use(bodyParser()).use(page.ciCsrf({ csrfProtection: 'session' }));
  const { url } = await listen(app.use(router.routes()));

  async function signIn(remember = false) {
    const agent = supertest.agent(url);
    const state = async () => (await agent.get('/login').expect(200)).body;
    const csrf_test_name = (await state()).token;
    const { headers } = await agent.post('/login').send({ remember, csrf_test_name }).expect(204);
    agent.set('X-CSRF-TOKEN', (await state()).token);
    return { agent, state, cookie: headers['set-cookie'][0] };
  }
  return { url, sessions, signIn };
}

describe("the page on a user's sessions", () => {
  it('has routes that list and end sessions, behind a guard that holds in any letter case', async () => {
    const { url, signIn } = await startApp();
    await supertest(url).get('/Devices').expect('Location', '/login');
    const [first, second, { agent }] = [await signIn(), await signIn(), await signIn()];
    const { body } = await second.agent.get('/devices').expect(200);
    expect(body).to.have.length(3);
    await agent.delete(`/devices/${body.find((device) => device.is_current).handle}`).expect(204);
    expect([(await first.state()).user, (await second.state()).user]).to.deep.equal([7, false]);
    await agent.delete('/devices').expect({ count: 1 });
    expect((await first.state()).user).to.equal(false);
  });

  it('tells a browser once why it was signed out, after a guard or a refused form', async () => {
    const { sessions, signIn } = await startApp();
    for (const methods of [['get'], ['delete'], ['get', 'get', 'delete']]) {
      const { agent, state } = await signIn();
      await sessions.destroy(7);
      for (const method of methods) await agent[method]('/devices').expect('Location', '/login');
      expect((await state()).why).to.equal('You were signed out from another device.');
      expect((await state()).why).to.equal(false);
      await agent.delete('/devices').expect(403);
    }
    const oldest = await signIn();
    for (let i = 0; i < 3; i++) await signIn();
    expect((await oldest.state()).why).to.equal('You have signed in somewhere else.');
  });

  it('has a login that outlasts the browser only if it is remembered', async () => {
    const { signIn } = await startApp();
    expect((await signIn(true)).cookie).to.include(`Max-Age=${30 * 86400};`);
    expect((await signIn(false)).cookie).to.not.match(/Max-Age|Expires/);
  });

  it("has a way to act as a customer that ends with the admin's sessions", async () => {
    const { sessions, signIn } = await startApp();
    const { agent, state } = await signIn();
    await agent.post('/act-as').expect(204);
    expect((await state()).user).to.equal(8);
    expect(await sessions.list(8)).to.deep.equal([]);
    expect(await sessions.destroy(7)).to.equal(1);
    expect((await state()).user).to.equal(false);
  });
});
