// With sess_expiration 0, PHP keeps a record for session.gc_maxlifetime, which only PHP knows.
import { expect } from 'chai';
import { clock } from '../../support/clock.mjs';
import { describeWith } from '../../support/machine.mjs';
import { createProject } from '../../support/project.mjs';
import { ask, scratchFolder } from '../../support/servers.mjs';
import { SHARDED, SHARED, sharedOn } from '../../support/shared-stores.mjs';
import { KEY, onCleanUp, set, startSite } from '../../support/site.mjs';
import { forEachDriver, uniqueName } from '../../support/stores.mjs';
import { idOf, startPhp } from './php.mjs';

const DAY = 86400;
const ID = 'abcdefghijklmnopqrstuv0123456789';
const USER = '__ci_last_regenerate|i:1;user|i:7;';
const ZERO = { sess_expiration: 0 };
const COLLECTED = SHARED.filter(({ store }) => store !== 'redis');
const WITH_TTL = [...SHARED.filter(({ store }) => store === 'redis'), SHARDED];

/** A site that is leaving PHP's set-up for native files. */
function leaving({ settings }) {
  return startSite({
    ci_version: settings.ci_version,
    sess_driver: 'files',
    sess_save_path: scratchFolder(),
    sess_previous: { ...settings, ...ZERO, encryption_key: KEY },
  });
}

forEachDriver('sess_expiration 0', COLLECTED, (open, { tools }) => {
  it('neither collects nor refuses a record that PHP has kept for weeks', async () => {
    const site = await open(ZERO);
    await site.storage.put(ID, USER, 20 * DAY);
    expect(await site.sessions.gc()).to.equal(0);
    await site.signIn();
    expect(await site.browser(`ci_session=${ID}`).get('user')).to.equal(7);
    expect(site.errors).to.deep.equal([]);
  });

  it("renews a reader's record well within PHP's default of 1440 seconds", async () => {
    const site = await open(ZERO);
    await site.storage.put(ID, USER, 61);
    await site.browser(`ci_session=${ID}`).visit();
    expect(await site.storage.idle(ID)).to.equal(0);
  });

  it('holds for sess_previous, while the new store is collected as usual', async () => {
    const { storage } = await open();
    const site = await leaving(storage);
    await storage.put(ID, USER);
    await site.sessions.issue({});
    clock.advance(20 * DAY);
    expect(await site.sessions.gc()).to.equal(1);
    const browser = site.browser(`ci_session=${ID}`);
    expect([await browser.get('user'), await browser.get('user')]).to.deep.equal([7, 7]);
    expect([site.moves, await storage.ids()]).to.deep.equal([1, []]);
  });

  it('keeps a new sess_expiration from collecting the same records', async () => {
    const site = await open({ sess_previous: { ...ZERO, sess_cookie_name: 'old' } });
    await site.storage.put(ID, USER, 20 * DAY);
    expect(await site.sessions.gc()).to.equal(0);
  });

  describeWith([...tools, 'php'], 'with PHP', () => {
    it('shows a user who comes back after a week to both sides', async () => {
      const site = await open(ZERO);
      const [browser, php] = [site.browser(), startPhp(site.storage.settings)];
      await php.page(browser, '$_SESSION["user"] = 7');
      clock.advance(7 * DAY);
      await browser.visit(set('a', 1));
      expect(await php.page(browser, 'return $_SESSION')).to.include({ user: 7, a: 1 });
    });
  });
});

forEachDriver('sess_expiration 0', [sharedOn('files', 3)], (open) => {
  it('is explained by inspect', async () => {
    clock.restore();
    const { storage } = await open();
    await storage.put(ID, USER, 20 * DAY);
    const config = `module.exports = ${JSON.stringify({ ...storage.settings, ...ZERO })}`;
    const project = createProject({ 'config/session.cjs': config }, ['koffi']);
    const { stdout } = await project.cli(['inspect', ID]);
    expect(stdout).to.include('these accept it').and.include('when PHP removes it');
  });
});

forEachDriver('sess_expiration 0', WITH_TTL, (open) => {
  const ROUTES = [() => {}, set('a', 1), (session) => session.sess_regenerate()];

  /** The TTL in milliseconds after each route, which finds a key with `ttl` seconds, or with none. */
  async function ttlsAfterRoutes(site, ttl) {
    const { client, prefix } = site.storage;
    const ttls = [];
    for (const route of ROUTES) {
      await client.set(prefix + ID, USER, ...(ttl ? ['EX', ttl] : []));
      const browser = site.browser(`ci_session=${ID}`);
      await browser.visit(route);
      expect(await browser.get('user')).to.equal(7);
      ttls.push(await client.pttl(prefix + idOf(browser)));
    }
    expect(site.errors).to.deep.equal([]);
    return ttls;
  }

  it('never shortens a TTL, at a read, a write or sess_regenerate()', async () => {
    const site = await open(ZERO);
    for (const ttl of await ttlsAfterRoutes(site, 30 * DAY)) {
      expect(ttl / 1000).to.be.within(30 * DAY - 10, 30 * DAY + 0.5);
    }
    expect(await ttlsAfterRoutes(site)).to.deep.equal([-1, -1, -1]);
  });

  it('gives a day to a key that has less, so that a user of Koa alone stays', async () => {
    for (const ttl of await ttlsAfterRoutes(await open(ZERO), 1440)) {
      expect(ttl / 1000).to.be.closeTo(DAY, 10);
    }
  });

  it('keeps a TTL for a user who may not run PTTL', async () => {
    const { storage } = await open();
    const [user, { port }] = [uniqueName(), storage.client.options];
    await ask(port, 'ACL', 'SETUSER', user, 'on', '>secret', '~*', '+@all', '-pttl');
    onCleanUp(() => ask(port, 'ACL', 'DELUSER', user));
    const sess_save_path = `${storage.settings.sess_save_path}&auth[user]=${user}&auth[pass]=secret`;
    for (const ttl of await ttlsAfterRoutes(await open({ ...ZERO, sess_save_path }), 30 * DAY)) {
      expect(ttl / 1000).to.be.closeTo(30 * DAY, 10);
    }
  });

  it('lets a session migrate out of sess_previous', async () => {
    const { storage } = await open();
    await storage.client.set(storage.prefix + ID, USER, 'EX', 1440);
    const site = await leaving(storage);
    const browser = site.browser(`ci_session=${ID}`);
    expect([await browser.get('user'), await browser.get('user')]).to.deep.equal([7, 7]);
    expect([site.moves, await storage.ids()]).to.deep.equal([1, []]);
  });
});
