// sess_user_key: list(), destroy() and sess_max_per_user.
import { expect } from 'chai';
import { clock } from '../support/clock.mjs';
import { AJAX, KEY, rejection, set, signInTo, times } from '../support/site.mjs';
import {
  CLUSTER,
  FILES,
  forEachDriver,
  inVersion,
  MARIADB,
  MYISAM,
  PGBOUNCER,
  POSTGRES,
} from '../support/stores.mjs';
import { OWN_STORE, REDIS } from '../support/stores.mjs';

const DAY = 86400;
const ON = { sess_user_key: 'user' };
const user = (session) => session.user;
const regenerate = (session) => session.sess_regenerate();
const logIn = (id) => (session) => (session.sess_regenerate(), session.set_userdata('user', id));
const usersOf = (browsers) => Promise.all(browsers.map((browser) => browser.visit(user)));
const count = async (site, id = 7) => (await site.sessions.list(id)).length;

const STORES = [
  MARIADB,
  MYISAM,
  POSTGRES,
  PGBOUNCER,
  REDIS,
  CLUSTER,
  FILES,
  OWN_STORE,
  ...inVersion(4, [FILES]),
];

forEachDriver("a user's sessions", STORES, (openPlain) => {
  const open = (settings) => openPlain({ ...ON, ...settings });

  it('are listed with their details, most recently used first, under handles that last', async () => {
    const site = await open();
    const [laptop, phone] = ['Laptop', 'Phone'].map((name) =>
      site.browser(undefined, { 'User-Agent': name }),
    );
    const created = clock.now();
    await laptop.visit(logIn(7));
    await phone.visit((session) => (session.user = '7'));
    await site.signIn({ user: 8 });
    const [second, first] = await site.sessions.list('7');
    expect(first).to.deep.equal({
      handle: first.handle,
      ip_address: '127.0.0.1',
      user_agent: 'Laptop',
      created,
      last_activity: created,
      is_current: false,
    });
    clock.advance(301);
    await laptop.visit(regenerate);
    expect(await laptop.visit((session) => site.sessions.list(7, session))).to.deep.equal([
      { ...first, last_activity: created + 301, is_current: true },
      second,
    ]);
    expect(first.handle).to.match(/^[\da-f]{16}$/);
  });

  it('end all at once, all but one, or one alone, and each is told why', async () => {
    const site = await open();
    const [a, b, c, other] = [
      await site.signIn(),
      await site.signIn(),
      await site.signIn(),
      await site.signIn({ user: 8 }),
    ];
    const [{ handle: ofOther }] = await site.sessions.list(8);
    const [{ handle: ofC }] = await site.sessions.list(7);
    for (const only of [ofOther, '', 'x'])
      expect(await site.sessions.destroy(7, { only })).to.equal(0);
    expect(await site.sessions.destroy(7, { only: ofC })).to.equal(1);
    expect(await usersOf([a, b, c])).to.deep.equal([7, 7, undefined]);
    const changePassword = (session) => (
      regenerate(session),
      site.sessions.destroy(7, { except: session })
    );
    expect(await a.visit(changePassword)).to.equal(1);
    expect(await usersOf([a, b])).to.deep.equal([7, undefined]);
    expect(await site.sessions.destroy('7')).to.equal(1);
    expect(await site.sessions.read({ headers: { cookie: a.cookie } })).to.equal(null);
    expect(await usersOf([a, other])).to.deep.equal([undefined, 8]);
    expect(site.rejections).to.deep.equal(Array(4).fill('revoked'));
    expect(await site.sessions.destroy(7)).to.equal(0);
    await a.visit(logIn(7));
    expect(await a.visit(user)).to.equal(7);
    expect(await count(site)).to.equal(1);
    expect(site.errors).to.deep.equal([]);
  });

  for (const [title, route] of Object.entries({
    'a write': set('user', 7),
    'sess_regenerate()': regenerate,
    'sess_regenerate() and a write': (session) => (
      regenerate(session),
      session.set_userdata('a', 1)
    ),
    'sess_regenerate() and the same user': logIn(7),
  })) {
    it(`are not brought back by a slow request with ${title}`, async () => {
      const site = await open();
      const browser = await site.signIn();
      const earlier = browser.copy();
      clock.advance(301);
      const slow = await browser.begin();
      const other = await open();
      expect(await other.sessions.destroy(7)).to.equal(1);
      await slow.finish(route);
      expect(await usersOf([browser, earlier])).to.deep.equal([undefined, undefined]);
      expect(await count(site)).to.equal(0);
    });
  }

  it('all appear after parallel logins on two processes, up to sess_max_per_user', async () => {
    for (const [id, sess_max_per_user, expected] of [
      [7, 0, 20],
      [8, 3, 3],
      [9, 1, 1],
    ]) {
      const sites = [await open({ sess_max_per_user }), await open({ sess_max_per_user })];
      const browsers = await times(20, (i) => sites[i % 2].signIn({ user: id }));
      expect(await count(sites[0], id)).to.equal(expected);
      expect((await usersOf(browsers)).filter(Boolean)).to.have.length(expected);
    }
  });

  it('give way to a new login, the one used longest ago first', async () => {
    const site = await open({ sess_max_per_user: 2 });
    const late = site.browser();
    await late.visit(set('cart', 1));
    const [a, b] = [await site.signIn(), await site.signIn()];
    clock.advance(301);
    await a.visit();
    await late.visit(logIn(7), AJAX);
    expect(await usersOf([a, b, late])).to.deep.equal([7, undefined, 7]);
    expect(site.rejections).to.deep.equal(['max_per_user']);
  });

  it('from before the setting are listed at their next request, unless destroy() came first', async () => {
    const before = await openPlain();
    const [kept, ended, remembered] = [
      await before.signIn({ user: 8 }),
      await before.signIn(),
      await before.signIn(),
    ];
    await remembered.visit((session) => session.set_expiration(400 * DAY));
    const site = await open();
    expect(await site.sessions.destroy(7)).to.equal(0);
    expect(await kept.visit(user, { site })).to.equal(8);
    expect(await count(site, 8)).to.equal(1);
    expect(await site.sessions.read({ headers: { cookie: ended.cookie } })).to.equal(null);
    expect(await ended.visit(user, { site })).to.equal(undefined);
    clock.advance(399 * DAY);
    await site.sessions.gc();
    expect(await remembered.visit(user, { site })).to.equal(undefined);
    expect(site.rejections).to.deep.equal(Array(3).fill('revoked'));
  });

  it('keep their handle when a process without the setting writes to them', async () => {
    const site = await open();
    const browser = await site.signIn();
    const listed = await site.sessions.list(7);
    await browser.visit((session) => site.sessions.destroy(7, { except: session }));
    await browser.visit(set('a', 1), { site: await openPlain() });
    expect(await browser.visit(user)).to.equal(7);
    expect(await site.sessions.list(7)).to.deep.equal(listed);
  });

  it('leave the list at a logout, a change of user and expiry', async () => {
    const site = await open();
    const routes = [
      (session) => session.sess_destroy(),
      (session) => session.unset_userdata('user'),
      set('user', ''),
      set('user', 8),
      logIn(8),
    ];
    const browsers = await times(routes.length + 1, () => site.signIn());
    for (const [i, route] of routes.entries()) await browsers[i].visit(route);
    expect([await count(site), await count(site, 8)]).to.deep.equal([1, 2]);
    clock.advance(7201);
    expect(await count(site)).to.equal(0);
    expect(await site.sessions.destroy(8, { only: 'none' })).to.equal(0);
    clock.advance(2 * 7200);
    await site.sessions.gc();
    // Redis has a clock of its own.
    if (!site.storage.client) return expect(await site.storage.ids()).to.deep.equal([]);
    for (const key of await site.storage.keys()) {
      expect(await site.storage.client.ttl(key))
        .to.be.below(2 * 7200)
        .and.not.equal(-1);
    }
  });

  it('stay listed while a remembered one is idle, and through a change of key', async () => {
    const browser = await signInTo(open());
    await browser.visit((session) => session.set_expiration(400 * DAY));
    const site = await open({ encryption_key: [`${KEY}2`, KEY] });
    await site.signIn();
    clock.advance(399 * DAY);
    await site.sessions.gc();
    await browser.visit(undefined, { site });
    const rekeyed = await open({ encryption_key: `${KEY}2` });
    expect(await rekeyed.sessions.destroy(7)).to.equal(1);
    expect(await browser.visit(user, { site: rekeyed })).to.equal(undefined);
  });

  it('stay listed under settings that never change the ID', async () => {
    const site = await open({ ci_version: 3, sess_time_to_update: 0 });
    const browser = await site.signIn();
    for (let i = 0; i < 8; i++) {
      clock.advance(3000);
      await browser.visit();
      await site.sessions.gc();
      expect(await count(site)).to.equal(1);
    }
  });

  it('take any text as an ID', async () => {
    const site = await open();
    const ids = [
      'a',
      'A',
      'a ',
      "'; --",
      '../x',
      '{a}',
      '张😀',
      '\0',
      '\ud800',
      '\ud801',
      '__proto__',
      0,
      'x'.repeat(9000),
    ];
    for (const id of ids) await site.signIn({ user: id });
    for (const id of ids) expect(await site.sessions.destroy(id)).to.equal(1);
  });
});

forEachDriver(
  'a client that signs in on every request',
  [MARIADB, POSTGRES, REDIS, FILES],
  (open) => {
    it('keeps its newest 250 sessions, and none that is unlisted', async () => {
      const sites = [await open(ON), await open(ON)];
      const cookies = [];
      for (let i = 0; i < 30; i++)
        cookies.push(...(await times(10, (j) => sites[j % 2].sessions.issue({ user: 7 }))));
      const sessions = await Promise.all(
        cookies.map((cookie) => sites[0].sessions.read({ headers: { cookie } })),
      );
      expect(sessions.map(Boolean)).to.deep.equal(cookies.map((_, i) => i >= 50));
      expect(await count(sites[0])).to.equal(250);
      expect(await sites[1].sessions.destroy(7)).to.equal(250);
    });
  },
);

forEachDriver('sess_user_key', [FILES, ...inVersion(3, [FILES])], (open) => {
  it('reaches inside an item, and sees an edit of a live value', async () => {
    const site = await open({ sess_user_key: 'passport.user' });
    const browser = await site.signIn({ passport: {} });
    await browser.visit((session) => (session.passport.user = 7));
    expect(await count(site)).to.equal(1);
    await browser.visit((session) => delete session.passport.user);
    await site.signIn({ passport: { user: { id: 7 } } });
    expect(await count(site)).to.equal(0);
  });

  it('refuses a bad user ID or option, and ends nothing', async () => {
    const site = await open(ON);
    const browser = await site.signIn();
    const { list, destroy } = site.sessions;
    const ids = ['', undefined, null, false, NaN, {}, [7], 7n];
    const options = [
      null,
      'a',
      { only: undefined },
      { only: ['a'] },
      { exept: 1 },
      { except: {} },
      await browser.visit((session, ctx) => [ctx.session]),
    ];
    const calls = [
      ...ids.flatMap((id) => [() => list(id), () => destroy(id)]),
      ...options.map((given) => () => destroy(7, given)),
      () => destroy(7, options.at(-1)[0]),
      () => list(7, 'a'),
    ];
    for (const call of calls)
      expect(await rejection(call())).to.include({ code: 'SESSION_INVALID_ARGUMENT' });
    expect(await browser.visit(user)).to.equal(7);
  });

  it('is named by list() and destroy() when it is missing', async () => {
    const { sessions } = await open();
    for (const call of [sessions.list, sessions.destroy]) {
      expect((await rejection(call(7))).message).to.include('Set sess_user_key');
    }
  });
});
