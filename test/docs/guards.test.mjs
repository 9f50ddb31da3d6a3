import { spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { expect } from 'chai';
import { io } from 'socket.io-client';
import { describeWith } from '../support/machine.mjs';
import { createProject } from '../support/project.mjs';
import { ION_AUTH, OWN_LOGIN, phpString, SHIELD } from './logins.mjs';
import { edit, filesOf, startSample } from './samples.mjs';

const ORIGIN = 'https://shop.example';

async function start(main, { config, environment }, files) {
  const env = { ...(await environment()), SITE_ORIGIN: ORIGIN };
  return startSample(main, { files, config, env });
}

/** The files of the page on going live and of a guard's page, with the app importing that guard. */
function filesWithGuard(page) {
  const files = filesOf('going-live', page);
  const app = edit(files['koa-server.mjs'], './own-login.mjs', `./${page}.mjs`);
  return { ...files, 'koa-server.mjs': app };
}

/** Where /account sends the owner of a record, or else the page's status and text. */
async function answer(site, record) {
  const response = await site.request.get('/account').set('Cookie', await site.cookieFor(record));
  return response.headers.location ?? `${response.status} ${response.text}`;
}

describeWith(['mariadb'], "the guard for a site's own login in the docs", () => {
  const files = filesOf('going-live');
  const { record } = OWN_LOGIN;

  it('admits only an active user whose session has both items', async () => {
    const site = await start('koa-server.mjs', OWN_LOGIN, files);
    for (const stored of [record(7), 'user_id|i:7;logged_in|b:1;']) {
      expect(await answer(site, stored), stored).to.equal('200 Signed in as ada@shop.example');
    }
    const flags = ['b:0;', phpString('0')].map((flag) => edit(record(7), 'b:1;', flag));
    const oneItem = ['logged_in|b:1;', 'user_id|i:7;'];
    for (const stored of [...flags, ...oneItem, record(0), record(8), record(9)]) {
      expect(await answer(site, stored), stored).to.equal('/login');
    }
  });

  it('guards each spelling of the path that reaches the route', async () => {
    const site = await start('koa-server.mjs', OWN_LOGIN, files);
    for (const path of ['/account', '/Account', '/ACCOUNT/']) {
      await site.request.get(path).expect('Location', '/login');
    }
  });

  it("leaves user_id as PHP had it, when a route writes it in the page's way", async () => {
    const write =
      "const { user } = ctx.state; ctx.session.set_userdata('user_id', String(user.id));";
    const app = edit(files['koa-server.mjs'], 'ctx.body =', `${write} ctx.body =`);
    const site = await start('koa-server.mjs', OWN_LOGIN, { ...files, 'koa-server.mjs': app });
    const cookie = await site.cookieFor('user_id|i:7;logged_in|b:1;');
    await site.request.get('/account').set({ cookie }).expect(200);
    expect(await site.recordOf(cookie)).to.include(record(7));
  });
});

describeWith(['mariadb'], 'the guard for Ion Auth in the docs', () => {
  const files = filesWithGuard('ion-auth');
  const { record } = ION_AUTH;

  it('admits an active user, and no stranger, revoked session or inactive user', async () => {
    const site = await start('koa-server.mjs', ION_AUTH, files);
    expect(await answer(site, record(7))).to.equal('200 Signed in as ada@shop.example');
    await site.request.get('/account').expect('Location', '/auth/login');
    const refused = {
      stranger: 'cart|i:1;',
      revoked: record(7, 'earlier'),
      withoutHash: record(7, null),
      withoutIdentity: edit(record(7), 'identity|', 'email|'),
      withoutId: edit(record(7), 'user_id|', 'other|'),
      inactive: record(8),
      deleted: record(9),
    };
    for (const [who, stored] of Object.entries(refused)) {
      expect(await answer(site, stored), who).to.equal('/auth/login');
    }
  });

  it('does not start without the hash', async () => {
    const env = { DATABASE_URL: 'mysql://127.0.0.1/shop' };
    const { code, stderr } = await createProject(files).node(['ion-auth.mjs'], { env });
    expect(code).to.equal(1);
    expect(stderr).to.include('Error: Set ION_AUTH_SESSION_HASH');
  });

  it('suits the versions that have no hash, once its two lines are deleted', async () => {
    const guard = edit(files['ion-auth.mjs'], /^ *if .*ION_AUTH_SESSION_HASH.*\n/gm, '');
    const site = await start('koa-server.mjs', ION_AUTH, { ...files, 'ion-auth.mjs': guard });
    expect(await answer(site, record(7, null))).to.equal('200 Signed in as ada@shop.example');
    expect(await answer(site, record(8, null))).to.equal('/auth/login');
    expect(await answer(site, 'cart|i:1;')).to.equal('/auth/login');
  });
});

describeWith(['mariadb'], 'the guard for Shield in the docs', () => {
  const files = filesWithGuard('shield');
  const { ids, record, pendingRecord } = SHIELD;

  it('admits a signed-in user, and sends each other visitor to the right page', async () => {
    const site = await start('koa-server.mjs', SHIELD, files);
    const cases = [
      [record(ids.ada), '200 Signed in as ada@shop.example'],
      [record(ids.noPassword), '200 Signed in as null'],
      ['cart|i:1;', '/continue'],
      ['user|a:0:{}', '/continue'],
      [pendingRecord(ids.ada), '/auth/a/show'],
      [pendingRecord(ids.inactive), '/auth/a/show'],
      [record(ids.banned), '/logout'],
      [record(ids.inactive), '403 Your account is not activated.'],
      [record(ids.deleted), '/continue'],
      [record(ids.purged), '/continue'],
      [record(ids.mustReset), '/'],
    ];
    for (const [stored, expected] of cases) {
      expect(await answer(site, stored), stored).to.equal(expected);
    }
  });

  it("sends a stranger through Shield's filter, and tells PHP the way back", async () => {
    const site = await start('koa-server.mjs', SHIELD, files);
    const { headers } = await site.request.get('/account?tab=2').expect('Location', '/continue');
    expect(await site.recordOf(headers['set-cookie'][0]))
      .to.include(`koaUrl|${phpString(`${site.url}/account?tab=2`)}`)
      .and.match(/__ci_vars\|a:1:\{s:6:"koaUrl";i:\d+;\}/);
  });

  it('admits a user who is not active on a site with no activator', async () => {
    const guard = edit(files['shield.mjs'], 'NEEDS_ACTIVATION = true', 'NEEDS_ACTIVATION = false');
    const site = await start('koa-server.mjs', SHIELD, { ...files, 'shield.mjs': guard });
    expect(await answer(site, record(ids.inactive))).to.match(/^200 /);
  });
});

describeWith(['php'], "the PHP route on Shield's page", () => {
  it('compiles, fits the guard, and keeps the cookie that the filter sets', () => {
    const page = readFileSync(new URL('../../docs/shield.md', import.meta.url), 'utf8');
    const [, route] = /```php\n([^]*?)```/.exec(page);
    expect(spawnSync('php', ['-l'], { input: `<?php ${route}` }).status).to.equal(0);
    expect(route).to.include("get('continue'").and.include("getTempdata('koaUrl')");
    expect(route).to.include('->withCookies()').and.include("'filter' => 'session'");
  });
});

describeWith(['mariadb'], 'the socket.io server in the docs', () => {
  const files = filesOf('sharing', 'ion-auth', 'shield');

  async function greeting(site, extraHeaders) {
    const client = io(site.url, { transports: ['websocket'], extraHeaders });
    const [said] = await Promise.race([once(client, 'hello'), once(client, 'connect_error')]);
    client.close();
    return said.message ?? said;
  }

  const greetingFor = async (site, record, headers = { origin: ORIGIN }) =>
    greeting(site, { ...headers, cookie: await site.cookieFor(record) });

  it("admits Ion Auth's users, and no stranger, revoked session or other site", async () => {
    const site = await start('socket-server.mjs', ION_AUTH, files);
    const { record } = ION_AUTH;
    expect([
      await greetingFor(site, record(7)),
      await greeting(site, { origin: ORIGIN, cookie: `ci_session=${'b'.repeat(32)}` }),
      await greetingFor(site, record(7, 'earlier')),
      await greetingFor(site, record(7), { origin: 'https://other.example' }),
      await greetingFor(site, record(7), {}),
    ]).to.deep.equal([7, 'Please sign in', 'Please sign in', 'Wrong origin', 'Wrong origin']);
  });

  it('checks an open socket again, once its time is up', async () => {
    const main = edit(files['socket-server.mjs'], '5 * 60_000', '50');
    const site = await start('socket-server.mjs', ION_AUTH, {
      ...files,
      'socket-server.mjs': main,
    });
    const extraHeaders = { origin: ORIGIN, cookie: await site.cookieFor(ION_AUTH.record(7)) };
    const client = io(site.url, { transports: ['websocket'], extraHeaders, reconnectionDelay: 10 });
    await once(client, 'hello');
    extraHeaders.cookie = `ci_session=${'b'.repeat(32)}`;
    const [{ message }] = await once(client, 'connect_error');
    client.close();
    expect(message).to.equal('Please sign in');
  });

  it("admits Shield's users, but not before the second factor", async () => {
    const main = edit(files['socket-server.mjs'], './ion-auth.mjs', './shield.mjs');
    const site = await start('socket-server.mjs', SHIELD, { ...files, 'socket-server.mjs': main });
    expect(await greetingFor(site, SHIELD.record(7))).to.equal(7);
    expect(await greetingFor(site, SHIELD.pendingRecord(7))).to.equal('Please sign in');
  });
});
