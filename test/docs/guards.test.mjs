import { once } from 'node:events';
import { expect } from 'chai';
import { io } from 'socket.io-client';
import { describeWith } from '../support/machine.mjs';
import { createProject } from '../support/project.mjs';
import { ION_AUTH, phpString, SHIELD } from './logins.mjs';
import { edit, filesOf, startSample } from './samples.mjs';

const ORIGIN = 'https://shop.example';

async function start(main, { config, environment }, files) {
  const env = { ...(await environment()), SITE_ORIGIN: ORIGIN };
  return startSample(main, { files, config, env });
}

/** Where /account sends the owner of a record, or else the page's status and text. */
async function answer(site, record) {
  const response = await site.request.get('/account').set('Cookie', await site.cookieFor(record));
  return response.headers.location ?? `${response.status} ${response.text}`;
}

describeWith(['mariadb'], 'the guard for Ion Auth in the docs', () => {
  const files = filesOf('ion-auth');
  const { record } = ION_AUTH;

  it('admits an active user, and no stranger, revoked session or inactive user', async () => {
    const site = await start('ion-auth-server.mjs', ION_AUTH, files);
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
    const site = await start('ion-auth-server.mjs', ION_AUTH, { ...files, 'ion-auth.mjs': guard });
    expect(await answer(site, record(7, null))).to.equal('200 Signed in as ada@shop.example');
    expect(await answer(site, record(8, null))).to.equal('/auth/login');
    expect(await answer(site, 'cart|i:1;')).to.equal('/auth/login');
  });
});

describeWith(['mariadb'], 'the guard for Shield in the docs', () => {
  const files = filesOf('shield');
  const { ids, record, pendingRecord } = SHIELD;

  it('admits a signed-in user, and sends each other visitor to the right page', async () => {
    const site = await start('shield-server.mjs', SHIELD, files);
    const cases = [
      [record(ids.ada), '200 Signed in as ada@shop.example'],
      [record(ids.noPassword), '200 Signed in as null'],
      ['cart|i:1;', '/login'],
      ['user|a:0:{}', '/login'],
      [pendingRecord(ids.ada), '/auth/a/show'],
      [pendingRecord(ids.inactive), '/auth/a/show'],
      [record(ids.banned), '/logout'],
      [record(ids.inactive), '403 Your account is not activated.'],
      [record(ids.deleted), '/login'],
      [record(ids.purged), '/login'],
      [record(ids.mustReset), '/'],
    ];
    for (const [stored, expected] of cases) {
      expect(await answer(site, stored), stored).to.equal(expected);
    }
  });

  it('tells Shield where to send a stranger after the login', async () => {
    const site = await start('shield-server.mjs', SHIELD, files);
    const { headers } = await site.request.get('/account?tab=2').expect('Location', '/login');
    expect(await site.recordOf(headers['set-cookie'][0]))
      .to.include(`beforeLoginUrl|${phpString(`${site.url}/account?tab=2`)}`)
      .and.match(/__ci_vars\|a:1:\{s:14:"beforeLoginUrl";i:\d+;\}/);
  });

  it('admits a user who is not active on a site with no activator', async () => {
    const guard = edit(files['shield.mjs'], 'NEEDS_ACTIVATION = true', 'NEEDS_ACTIVATION = false');
    const site = await start('shield-server.mjs', SHIELD, { ...files, 'shield.mjs': guard });
    expect(await answer(site, record(ids.inactive))).to.match(/^200 /);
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

  it("admits Shield's users, but not before the second factor", async () => {
    const main = edit(files['socket-server.mjs'], './ion-auth.mjs', './shield.mjs');
    const site = await start('socket-server.mjs', SHIELD, { ...files, 'socket-server.mjs': main });
    expect(await greetingFor(site, SHIELD.record(7))).to.equal(7);
    expect(await greetingFor(site, SHIELD.pendingRecord(7))).to.equal('Please sign in');
  });
});
