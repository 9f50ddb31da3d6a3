// A user's sessions, where they meet other apps, other users, faults and each other.
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'chai';
import { clock } from '../support/clock.mjs';
import { describeWith } from '../support/machine.mjs';
import { pgSql } from '../support/postgres.mjs';
import { eventually } from '../support/servers.mjs';
import { sharedOn } from '../support/shared-stores.mjs';
import {
  gate,
  KEY,
  middleware,
  set,
  signInTo,
  startSite,
  times,
  warnings,
} from '../support/site.mjs';
import { FILES, forEachDriver, MARIADB, OWN_STORE, ownStore } from '../support/stores.mjs';
import { POSTGRES, REDIS, sql, STORES, watched } from '../support/stores.mjs';

const DAY = 86400;
const ON = { sess_user_key: 'user' };
const OTHER_KEY = `another-${KEY}`;
const BUILT_IN = STORES.filter((store) => store !== OWN_STORE);
const user = (session) => session.user;
const logIn = (id) => (session) => (session.sess_regenerate(), session.set_userdata('user', id));
const usersOf = (browsers) => Promise.all(browsers.map((browser) => browser.visit(user)));
const count = async (site, id = 7) => (await site.sessions.list(id)).length;
const maxAgeOf = ({ cookies }) => Number(/Max-Age=(\d+)/.exec(cookies.at(-1))?.[1]);

forEachDriver('two apps with their own keys on one store', STORES, (open) => {
  const openBoth = async (settings) => [
    await open({ ...ON, ...settings }),
    await open({ ...ON, ...settings, encryption_key: OTHER_KEY }),
  ];

  it("do not list, count or end each other's sessions", async () => {
    const [shop, forum] = await openBoth({ sess_max_per_user: 1 });
    const [member, customer] = [await forum.signIn(), await shop.signIn()];
    expect([await count(shop), await count(forum)]).to.deep.equal([1, 1]);
    const [{ handle }] = await forum.sessions.list(7);
    expect(await shop.sessions.destroy(7, { only: handle })).to.equal(0);
    expect(await shop.sessions.destroy(7)).to.equal(1);
    clock.advance(301);
    expect(await usersOf([member, customer])).to.deep.equal([7, undefined]);
    expect(await forum.sessions.destroy(7)).to.equal(1);
  });

  it("do not refuse each other's sessions from before the setting", async () => {
    const member = await signInTo(open({ encryption_key: OTHER_KEY }));
    const customer = await signInTo(open());
    const [shop, forum] = await openBoth();
    await shop.sessions.destroy(7);
    expect(await member.visit(user, { site: forum })).to.equal(7);
    await forum.sessions.destroy(7);
    expect(await customer.visit(user, { site: shop })).to.equal(undefined);
  });

  it('each have room for 250', async () => {
    const [shop, forum] = await openBoth();
    const member = await forum.signIn();
    await times(260, () => shop.sessions.issue({ user: 7 }));
    expect([await count(shop), await member.visit(user)]).to.deep.equal([250, 7]);
  });

  it('keep their lists through each step of a change of key', async () => {
    const NEW = `new-${KEY}`;
    const [shop, forum] = await openBoth();
    const browser = await shop.signIn();
    await forum.signIn();
    const [{ handle }] = await shop.sessions.list(7);
    for (const encryption_key of [[KEY, NEW], [NEW, KEY], NEW]) {
      const site = await open({ ...ON, encryption_key });
      expect(await site.sessions.list(7)).to.have.length(1);
      clock.advance(301);
      expect(await browser.visit(user, { site })).to.equal(7);
      expect(await site.sessions.list(7)).to.have.nested.property('[0].handle', handle);
    }
  });
});

forEachDriver('the next user of a browser', STORES, (open) => {
  const remember = (session) => session.set_expiration(30 * DAY);
  const passportLogout = async (session) => {
    session.unset_userdata('user');
    await session.save();
    session.regenerate();
  };
  async function signInRemembered(site) {
    const browser = site.browser(undefined, { 'X-Forwarded-For': '10.0.0.1', 'User-Agent': 'A' });
    await browser.visit((session) => (logIn(7)(session), remember(session)));
    return browser;
  }

  for (const [title, leave] of Object.entries({ 'a logout': passportLogout, none: () => {} })) {
    it(`gets neither the lifetime nor the details of the last: ${title}`, async () => {
      const site = await open({ ...ON, sess_match_useragent: false });
      const browser = await signInRemembered(site);
      await browser.visit(leave);
      clock.advance(100);
      browser.headers = { 'X-Forwarded-For': '10.0.0.2', 'User-Agent': 'B' };
      expect(maxAgeOf(await browser.request(logIn(8)))).to.equal(7200);
      const details = { ip_address: '10.0.0.2', user_agent: 'B', created: clock.now() };
      clock.advance(301);
      await browser.visit();
      expect((await site.sessions.list(8))[0]).to.include(details);
      clock.advance(7201);
      expect(await browser.visit(user)).to.equal(undefined);
    });
  }

  it('does not get the lifetime in headers that cannot wait', async () => {
    const browser = await signInRemembered(await open(ON));
    const response = await browser.request((session, ctx) => {
      logIn(8)(session);
      ctx.respond = false;
      ctx.res.writeHead(200).end('ok');
    });
    expect(maxAgeOf(response)).to.equal(7200);
  });

  it('keeps a lifetime that the same request has set, even before an earlier save', async () => {
    const browser = await signInRemembered(await open(ON));
    const response = await browser.request(async (session) => {
      remember(session);
      await passportLogout(session);
      logIn(8)(session);
    });
    expect(maxAgeOf(response)).to.equal(30 * DAY);
  });

  it('keeps a lifetime that was set before anyone signed in', async () => {
    const browser = (await open(ON)).browser();
    await browser.visit(remember);
    expect(maxAgeOf(await browser.request(logIn(7)))).to.equal(30 * DAY);
    expect(maxAgeOf(await browser.request(logIn('7')))).to.equal(30 * DAY);
  });
});

forEachDriver('a sess_user_key whose item is no ID', [FILES], (open) => {
  for (const [value, advice] of [
    [{ id: 7, username: 'name' }, "'passport.user.id'"],
    [{ name: 'name', user_id: 7 }, "'passport.user.user_id'"],
    [true, 'a boolean'],
  ]) {
    it(`warns once: ${JSON.stringify(value)}`, async () => {
      const seen = warnings();
      const site = await open({ sess_user_key: 'passport.user' });
      await times(2, () => site.signIn({ passport: { user: value } }));
      expect(seen()).to.deep.equal(['SESSION_USER_KEY']);
      expect(seen('message')[0]).to.include(advice);
    });
  }

  it('says nothing of a visitor who is not signed in', async () => {
    const seen = warnings();
    const site = await open(ON);
    for (const value of [null, false, '', {}, []]) await site.signIn({ user: value });
    expect(seen()).to.deep.equal([]);
  });
});

forEachDriver('a login', BUILT_IN, (open, driver) => {
  it('succeeds while the previous store is down, and keeps to the limit', async () => {
    const down = ownStore(new Map(), () => Promise.reject(new Error('down')));
    const sess_previous = { sess_driver: down };
    const site = await open({ ...ON, sess_max_per_user: 3, sess_previous });
    const browsers = [];
    for (let i = 0; i < 4; i++) browsers.push(await site.signIn());
    expect(site.codes()).to.deep.equal(Array(4).fill('SESSION_STORE_UNAVAILABLE'));
    expect(await count(await open(ON))).to.equal(3);
    expect(await usersOf(browsers.slice(1))).to.deep.equal([7, 7, 7]);
  });

  it('among 400 at once reaches its browser, and those that are left have one', async () => {
    const limited = { ...ON, sess_max_per_user: 3, sess_store_timeout: 20 };
    let trips = 0;
    const sess_driver = watched(driver, (_, call) => (trips++, call()));
    const sites = [
      await open({ ...limited, sess_driver }),
      await open({ ...limited, sess_driver }),
    ];
    const cookies = await times(400, (i) => sites[i % 2].sessions.issue({ user: 7 }));
    expect(trips).to.be.below(400 * 20);
    const sessions = await times(400, (i) =>
      sites[0].sessions.read({ headers: { cookie: cookies[i] } }),
    );
    expect([sessions.filter(Boolean).length, await count(sites[0])]).to.deep.equal([3, 3]);
  });

  for (const [how, makeLate] of Object.entries({
    'whose answer is lost': (call) => call().then(() => Promise.reject(new Error('lost'))),
    'that lands after its timeout': (call, timedOut) => timedOut.then(call),
  })) {
    for (const isGuest of [false, true]) {
      it(`leaves nothing after a write ${how}${isGuest ? ', of a guest' : ''}`, async () => {
        const site = await open({ ...ON, sess_max_per_user: 2 });
        const phone = await site.signIn();
        const browser = isGuest ? await site.signIn({ cart: 1 }) : site.browser();
        const [timedOut, landed] = [gate(), gate()];
        let writes = 0;
        // The first write is that of the index.
        const sess_driver = watched(driver, (method, call) =>
          /insert|replace/.test(method) && ++writes === 2
            ? makeLate(call, timedOut).finally(landed.open)
            : call(),
        );
        const faulty = await open({ ...ON, sess_driver, sess_store_timeout: 0.5 });
        await faulty.sessions.ready();
        expect((await browser.request(logIn(7), { site: faulty })).status).to.equal(503);
        timedOut.open();
        await landed;
        // The phone's record and the index are left, and the guest's if the write was not made.
        const guest = await site.sessions.read({ headers: { cookie: browser.cookie } });
        const expected = guest ? 3 : 2;
        await eventually(async () => expect(await site.storage.ids()).to.have.length(expected), 3);
        await site.signIn();
        expect([await count(site), await phone.visit(user)]).to.deep.equal([2, 7]);
      });
    }
  }
});

const INDEX_ID = '001de7af228b72476e2bca9c2c757d4d';

/** Puts `text` in place of user 7's index: of its whole file or key, or of its `user_data`. */
async function damageIndex(driver, { settings, folder, client }, text) {
  const table = settings.sess_table_name;
  if (driver === FILES) writeFileSync(join(folder, `ci_session.${INDEX_ID}`), text);
  if (driver === REDIS) await client.set(`${table}:{001}${INDEX_ID.slice(3)}`, text);
  if (driver === MARIADB)
    await sql('UPDATE ?? SET user_data=? WHERE session_id=?', [table, text, INDEX_ID]);
  if (driver === POSTGRES)
    await pgSql(`UPDATE ${table} SET user_data=$1 WHERE session_id=$2`, [text, INDEX_ID]);
}

forEachDriver('a damaged index', BUILT_IN, (open, driver) => {
  const HEAD = { [FILES.title]: `${INDEX_ID}\n1800000000\n0.0.0.0\n\n` }[driver.title] ?? '';
  const RECORD = driver === REDIS ? '1800000000\n0.0.0.0\n\n' : HEAD;
  const DAMAGES = {
    empty: '',
    'cut short': `${RECORD}{"index":1,"entries":[["a4f71d`,
    'of another shape': `${RECORD}{"index":1,"entries":[7]}`,
    'with a time that is no number': `${INDEX_ID}\nx`,
  };
  for (const [how, text] of Object.entries(DAMAGES)) {
    it(`is reported, and lets its user sign in: ${how}`, async () => {
      const site = await open(ON);
      await site.signIn();
      await damageIndex(driver, site.storage, text);
      const browser = await site.signIn();
      clock.advance(301);
      expect([await browser.visit(user), await count(site)]).to.deep.equal([7, 1]);
      expect(site.codes()).to.deep.equal(['SESSION_RECORD_UNREADABLE']);
    });

    it(`lets destroy() end the lost sessions at their next ID change: ${how}`, async () => {
      const seen = warnings();
      const site = await open(ON);
      const lost = await site.signIn();
      await damageIndex(driver, site.storage, text);
      expect(await site.sessions.list(7)).to.deep.equal([]);
      expect(await site.sessions.destroy(7)).to.equal(0);
      clock.advance(301);
      expect([await lost.visit(user), site.rejections]).to.deep.equal([undefined, ['revoked']]);
      expect(seen()).to.include('SESSION_RECORD_UNREADABLE');
    });
  }

  it('does not let a lost session escape to another store', async () => {
    const site = await open(ON);
    const lost = await site.signIn();
    await damageIndex(driver, site.storage, '');
    const sess_previous = { sess_driver: 'database', ...site.storage.settings };
    const moving = await startSite({ ...ON, sess_driver: ownStore(new Map()), sess_previous });
    await moving.sessions.destroy(7);
    expect(await lost.visit(user, { site: moving })).to.equal(undefined);
  });

  it('is not what an index of a later release is taken for', async () => {
    const site = await open(ON);
    await site.signIn();
    await damageIndex(driver, site.storage, `${RECORD}{"index":2,"sessions":{}}`);
    expect((await site.browser().request(logIn(7))).status).to.equal(500);
  });
});

forEachDriver('a double click that confirms the password', STORES, (open) => {
  async function clickTwice(site, between = () => {}) {
    const browser = await site.signIn();
    const [first, second] = [await browser.copy().begin(), await browser.begin()];
    await first.finish(logIn(7));
    await between();
    await second.finish(logIn(7));
    return browser;
  }

  for (const sess_max_per_user of [0, 1]) {
    it(`leaves the user signed in, with sess_max_per_user ${sess_max_per_user}`, async () => {
      const site = await open({ ...ON, sess_max_per_user });
      const browser = await clickTwice(site);
      const listed = await browser.visit((session) => site.sessions.list(7, session));
      expect([listed[0].is_current, site.errors]).to.deep.equal([true, []]);
      expect(listed).to.have.length(sess_max_per_user || 2);
    });
  }

  it('does not undo a destroy() that comes between the two', async () => {
    const site = await open(ON);
    const browser = await clickTwice(site, () => site.sessions.destroy(7));
    expect([await browser.visit(user), await count(site)]).to.deep.equal([undefined, 0]);
  });
});

describe('the second click on a login', () => {
  it('does not slip past a destroy() that is held up at any of its calls', async () => {
    for (let step = 0, isReached = true; isReached; step++) {
      const [records, arrived, released] = [new Map(), gate(), gate()];
      let calls = 0;
      const hold = async (_, call) => (
        calls++ === step && (arrived.open(true), await released),
        call()
      );
      const site = await startSite({ ...ON, sess_driver: ownStore(records) });
      const browser = await site.signIn();
      const second = await browser.begin();
      await browser.copy().visit(logIn(7));
      const destroying = middleware({ ...ON, sess_driver: ownStore(records, hold) }).destroy(7);
      isReached = await Promise.race([arrived, destroying.then(() => false)]);
      await second.finish(logIn(7));
      released.open();
      await destroying;
      expect(await browser.visit(user), `at call ${step}`).to.equal(undefined);
    }
  });
});

forEachDriver('expired sessions', STORES, (open) => {
  for (const isCollected of [false, true]) {
    it(`do not count towards the 250${isCollected ? ', once collected' : ''}`, async () => {
      const site = await open(ON);
      const remembered = await site.signIn();
      await remembered.visit((session) => session.set_expiration(30 * DAY));
      clock.advance(1);
      await times(249, () => site.sessions.issue({ user: 7 }));
      clock.advance(7201);
      if (isCollected) await site.sessions.gc();
      await site.signIn();
      expect([await remembered.visit(user), await count(site)]).to.deep.equal([7, 2]);
    });
  }

  it('do not fill the index', async () => {
    const site = await open(ON);
    for (let round = 0; round < 2; round++) {
      await times(250, () => site.sessions.issue({ user: 7 }));
      await site.signIn().then((browser) => browser.visit(set('a', 1)));
      clock.advance(7201);
    }
    await times(400, () => site.sessions.issue({ user: 7 }));
    expect(await count(site)).to.equal(250);
  });
});

describe('an index that failed logins have filled', () => {
  it('is cleared by the next login, which is refused, and takes the one after that', async () => {
    const records = new Map();
    const site = await startSite({ ...ON, sess_driver: ownStore(records) });
    await site.signIn();
    const index = records.get(INDEX_ID);
    const data = JSON.parse(index.user_data);
    const [, used, until] = data.entries[0];
    for (let i = 0; i < 786; i++)
      data.entries.push([`${i}`.padStart(16, '0'), used, until, `${i}`.padStart(32, '0')]);
    records.set(INDEX_ID, { ...index, user_data: JSON.stringify(data) });
    clock.advance(700);
    expect((await site.browser().request(logIn(7))).status).to.equal(503);
    await site.signIn();
    expect(await count(site)).to.equal(2);
  });
});

describeWith(['redis'], "a session of PHP's on Redis, whose age cannot be told", () => {
  it('does not survive destroy() at the end of a port', async () => {
    const php = await sharedOn('redis', 3).prepare();
    const id = 'a'.repeat(32);
    await php.put(id, `__ci_last_regenerate|i:${clock.now() - 60};user|i:7;`);
    const site = await startSite({
      ...ON,
      ...(await FILES.prepare()).settings,
      ci_version: 3,
      sess_expiration: 0,
      sess_previous: php.settings,
    });
    await php.client.expire(php.prefix + id, 2 * DAY);
    await site.sessions.destroy(7);
    clock.advance(10);
    expect(await site.browser(`ci_session=${id}`).visit(user)).to.equal(undefined);
  });
});
