import { symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'chai';
import { withChromium } from '../support/chromium.mjs';
import { clock } from '../support/clock.mjs';
import { describeWith } from '../support/machine.mjs';
import { prepareMove } from '../support/moves.mjs';
import { createProject } from '../support/project.mjs';
import { scratchFolder } from '../support/servers.mjs';
import { sharedOn } from '../support/shared-stores.mjs';
import {
  AJAX,
  gate,
  onCleanUp,
  readBack,
  rejection,
  set,
  signInTo,
  startSite,
  warnings,
} from '../support/site.mjs';
import {
  DRIVERS,
  FILES,
  forEachDriver,
  MARIADB,
  REDIS,
  SIGNED,
  watched,
} from '../support/stores.mjs';

async function signedIn(from, to, items) {
  const move = await prepareMove(from, to);
  return { ...move, browser: await signInTo(startSite(move.before), items) };
}

describe('a move', () => {
  it('keeps the age of a session', async () => {
    const { browser, during } = await signedIn(FILES, FILES);
    const site = await startSite({ ...during, sess_absolute_expiration: 100 });
    const started = clock.now();
    clock.advance(100);
    expect(await browser.get('last_activity', { site })).to.equal(started);
    clock.advance(1);
    expect(await browser.get('user', { site })).to.equal(false);
  });

  it('takes a session at its last second, and binds it where the new set-up asks', async () => {
    for (const [from, to] of [
      [FILES, FILES],
      [SIGNED, FILES],
      [FILES, SIGNED],
    ]) {
      const { browser, during, before } = await signedIn(from, to);
      const site = await startSite({
        ...during,
        sess_match_ip: true,
        sess_previous: { ...before, sess_match_ip: false },
      });
      for (const idle of [7200, 7200]) {
        clock.advance(idle);
        expect(
          await browser.get('user', { site, headers: { 'X-Forwarded-For': '192.0.2.9' } }),
        ).to.equal(7);
      }
    }
  });

  it('is known to a cookie that is one ID change behind', async () => {
    const { browser, during } = await signedIn(FILES, FILES);
    const behind = browser.copy(await startSite(during));
    clock.advance(301);
    await browser.visit();
    for (let i = 0; i < 2; i++) expect(await behind.copy().get('user')).to.equal(7);
  });

  for (const [what, to, item, settings] of [
    ['a cookie', SIGNED, { big: 'x'.repeat(5000) }],
    ['sess_max_size', FILES, { big: 'x'.repeat(5000) }, { sess_max_size: 1000 }],
    ["PHP's keys", sharedOn('files', 3), { 'big|': 1 }],
  ]) {
    it(`waits while the session does not fit ${what}`, async () => {
      const { browser, during, before, after, newStorage } = await signedIn(FILES, to, {
        user: 7,
        ...item,
      });
      const site = await startSite({
        ...during,
        ...settings,
        sess_previous: { ...before, sess_max_size: 65535 },
      });
      for (let n = 0; n < 3; n++) {
        clock.advance(5000);
        await browser.visit(set('n', n), { site });
        expect(await browser.get(undefined, { site })).to.include({ user: 7, n, ...item });
      }
      expect([site.moves, site.errors, (await newStorage.ids?.()) ?? []]).to.deep.equal([
        0,
        [],
        [],
      ]);
      await browser.visit((session) => session.unset_userdata(Object.keys(item)), { site });
      await browser.visit(undefined, { site });
      expect(await browser.get('n', { site: await startSite(after) })).to.equal(2);
    });
  }

  it('never takes a cookie with items for one that names a record, or the reverse', async () => {
    const { browser, during, before, after } = await signedIn(SIGNED, FILES);
    const withItems = browser.copy(await startSite(after));
    await browser.visit(undefined, { site: await startSite(during) });
    const onCookies = await startSite(before);
    expect([
      await withItems.get('user'),
      await browser.get('user', { site: onCookies }),
    ]).to.deep.equal([false, false]);
    expect(onCookies.rejections).to.deep.equal(['malformed']);
  });

  it('gives a copy of an old cookie a session of its own, once the grace is over', async () => {
    const { browser, during } = await signedIn(SIGNED, FILES);
    const site = await startSite(during);
    const copy = browser.copy(site);
    for (let i = 0; i < 5; i++)
      await (clock.advance(301), browser.visit(set('secret', 1), { site }));
    expect(await copy.get())
      .to.include({ user: 7 })
      .and.not.have.property('secret');
    expect(await browser.get('secret', { site })).to.equal(1);
  });

  it('does not end a session whose records have two spellings', async () => {
    const { browser, before, oldStorage } = await signedIn(FILES, FILES);
    const link = join(scratchFolder(), 'link');
    symlinkSync(oldStorage.folder, link);
    for (const sess_cookie_name of ['ci_session', 'renamed']) {
      const site = await startSite({
        ...before,
        sess_save_path: link,
        sess_cookie_name,
        sess_previous: { ...before, sess_cookie_name: 'ci_session', sess_expiration: 60 },
      });
      for (let i = 0; i < 2; i++) expect(await browser.get('user', { site })).to.equal(7);
      clock.advance(sess_cookie_name === 'renamed' ? 100 : 0);
      expect([await site.sessions.gc(), (await oldStorage.ids()).length]).to.deep.equal([0, 1]);
    }
  });

  for (const step of ['insert', 'replace']) {
    it(`does not undo a logout, when it was held up before its ${step}`, async () => {
      const { browser, during, newStorage } = await signedIn(FILES, FILES);
      const [arrived, released] = [gate(), gate()];
      const sess_driver = watched(
        FILES,
        async (method, call) => (method === step && (arrived.open(), await released), call()),
      );
      const slow = browser.copy(await startSite({ ...during, sess_driver })).get('user', AJAX);
      await arrived;
      await browser.visit((session) => session.sess_destroy(), { site: await startSite(during) });
      released.open();
      expect([await slow, await newStorage.ids()]).to.deep.equal([false, []]);
    });
  }

  it('takes along what an old process wrote in the midst of it', async () => {
    const { browser, during } = await signedIn(FILES, FILES);
    const slow = await browser.copy().begin();
    let written;
    const sess_driver = watched(
      FILES,
      async (method, call) => (
        method === 'replace' && (await (written ??= slow.finish(set('late', 1)))),
        call()
      ),
    );
    expect(
      await browser.get('late', { site: await startSite({ ...during, sess_driver }) }),
    ).to.equal(1);
  });

  it('never touches the old store for a session that has moved', async () => {
    const { browser, during, before } = await signedIn(FILES, FILES);
    const calls = [];
    const site = await startSite({
      ...during,
      sess_previous: {
        ...before,
        sess_driver: watched(FILES, (method, call) => (calls.push(method), call())),
      },
    });
    await browser.visit(undefined, { site });
    expect(calls.splice(0)).to.include('remove');
    for (const route of [
      undefined,
      set('a', 1),
      (s) => s.sess_regenerate(),
      (s) => s.sess_destroy(),
    ]) {
      clock.advance(301);
      await browser.visit(route, { site });
    }
    expect(calls).to.deep.equal([]);
  });

  it('follows by itself when version 3 drops cookie_prefix', async () => {
    const browser = await signInTo(startSite({ cookie_prefix: 'shop_' }));
    expect(
      await browser.get('user', {
        site: await startSite({ cookie_prefix: 'shop_', ci_version: 3 }),
      }),
    ).to.equal(7);
    expect(browser.cookie).to.match(/^ci_session=/);
  });

  it('shows in inspect', async () => {
    clock.restore();
    const { browser, during } = await signedIn(FILES, FILES);
    const project = createProject({
      'config/session.cjs': `module.exports = ${JSON.stringify(during)}`,
    });
    const inspect = async (cookie) => (await project.cli(['inspect', cookie])).stdout;
    const { cookie } = browser;
    expect(await inspect(cookie)).to.match(/counts under sess_previous[^]*"user": 7/);
    await browser.visit(undefined, { site: await startSite(during) });
    expect(await inspect(browser.cookie)).to.include('counts under the current settings');
    expect(await inspect(cookie)).to.include(
      'has moved from sess_previous since this cookie, which still works',
    );
  });
});

describeWith(['redis', 'mariadb'], 'an outage during a move', () => {
  async function down(driver) {
    const server = await driver.server();
    onCleanUp(() => server.revive());
    await server.kill();
    return server;
  }

  it('of the new store leaves the old session whole, for the next request to move', async () => {
    for (const from of [SIGNED, FILES]) {
      const { browser, during, newStorage } = await signedIn(from, MARIADB);
      const site = await startSite(during);
      const server = await down(MARIADB);
      await browser.request(undefined, { site });
      expect(site.codes()).to.include('SESSION_STORE_UNAVAILABLE');
      await server.revive();
      expect(await browser.get('user', { site })).to.equal(7);
      expect(await newStorage.ids()).to.have.length(1);
    }
  });

  it('of the old store fails only those who need it, and ready()', async () => {
    const { browser, during, before } = await signedIn(REDIS, FILES);
    const site = await startSite(during);
    const waiting = (await signInTo(startSite(before))).copy(site);
    await browser.visit(undefined, { site });
    await down(REDIS);
    expect([await browser.get('user', { site }), await readBack(site, 'user')]).to.deep.equal([
      7, 7,
    ]);
    expect(await waiting.request()).to.deep.include({ status: 503, cookies: [] });
    expect((await rejection(site.sessions.ready())).code).to.equal('SESSION_STORE_UNAVAILABLE');
  });

  it('has gc() collect in both set-ups', async () => {
    const { during } = await signedIn(MARIADB, FILES);
    const { sessions } = await startSite(during);
    await sessions.issue({});
    clock.advance(7201);
    expect(await sessions.gc()).to.equal(2);
  });
});

forEachDriver('two valid cookies of one name', DRIVERS, (open) => {
  it('draw one warning, unless sess_previous explains them', async () => {
    const messages = warnings();
    const site = await open();
    const [a, b] = [await site.signIn(), await site.signIn()];
    await site.browser(`${a.cookie}; ci_session=dead`).visit();
    const explained = await open({ sess_previous: { cookie_path: '/old' } });
    await explained.browser(`${a.cookie}; ${b.cookie}`).visit();
    expect(messages()).to.deep.equal([]);
    for (let i = 0; i < 2; i++) await site.browser(`${a.cookie}; ${b.cookie}`).visit();
    expect(messages('message')).to.have.length(1).and.property(0).to.include('sess_previous');
  });
});

const SCOPES = [
  { cookie_domain: '', cookie_path: '/' },
  { cookie_domain: 'shop.test', cookie_path: '/' },
  { cookie_domain: '', cookie_path: '/app' },
];

withChromium([], 'a change of cookie scope in Chromium', (newPage) => {
  for (const driver of [SIGNED, FILES, sharedOn('files', 3)]) {
    for (const [from, to] of [
      [0, 1],
      [1, 0],
      [0, 2],
      [2, 0],
    ].map((pair) => pair.map((i) => SCOPES[i]))) {
      it(`keeps the login, signs out, and holds a new login (${driver.title}, ${Object.values(from).join('')} to ${Object.values(to).join('')})`, async () => {
        const { settings } = await driver.prepare();
        const page = await newPage();
        const serve = async (scope) => {
          const site = await startSite({ ...settings, ...scope });
          site.routes[''] = (ctx) => {
            if (ctx.query.in) (ctx.session.sess_regenerate(), (ctx.session.user = ctx.query.in));
            if (ctx.query.out) ctx.session.sess_destroy();
            ctx.body = ctx.session.user ?? 'nobody';
          };
          return async (path) =>
            (await page.goto(site.server.url.replace('127.0.0.1', 'www.shop.test') + path)).text();
        };
        const visitBefore = await serve(from);
        await visitBefore('/app/?in=ada');
        const visit = await serve({ ...to, sess_previous: from });
        await visit('/');
        const seen = [];
        for (const query of ['', '', '?out=1', '', '?in=bob', '']) {
          seen.push(await visit(`/app/${query}`));
          expect((await page.context().cookies()).length).to.be.at.most(1);
        }
        expect(seen).to.deep.equal(['ada', 'ada', 'nobody', 'nobody', 'bob', 'bob']);
      });
    }
  }
});
