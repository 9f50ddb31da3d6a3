// A user's index, when the store fails, or a process stops between two of its calls.
import { expect } from 'chai';
import { loadSettings } from '../../dist/lib/config/load.js';
import { NativeFormat } from '../../dist/lib/formats/native/format.js';
import { clock } from '../support/clock.mjs';
import {
  AJAX,
  gate,
  KEY,
  middleware,
  readBack,
  rejection,
  set,
  startSite,
  thrown,
} from '../support/site.mjs';
import {
  FILES,
  forEachDriver,
  MARIADB,
  ownStore,
  POSTGRES,
  REDIS,
  watched,
} from '../support/stores.mjs';

const ON = { sess_user_key: 'user' };
const user = (session) => session.user;
const logIn = (session) => (session.sess_regenerate(), session.set_userdata('user', 7));

/** Holds up the call with this number until `release()`. */
function holdAt(step) {
  const [arrived, released] = [gate(), gate()];
  let calls = 0;
  const around = async (name, call) => (
    name !== 'collect' && calls++ === step && (arrived.open(true), await released),
    call()
  );
  return { around, arrived, release: released.open };
}

const isSignedIn = ({ user_data }) => /"items":\{.*"user":7/.test(user_data);

describe('a request that is held up, or whose process dies, at any call to the store', () => {
  const ROUTES = {
    'a first login': [undefined, logIn],
    'a login': [{ cart: 1 }, logIn],
    'a login under the same ID': [{ cart: 1 }, set('user', 7)],
    'a change of user': [{ user: 8 }, logIn],
    'an ID change': [{ user: 7 }, () => {}],
    'sess_regenerate()': [{ user: 7 }, (session) => session.sess_regenerate()],
    'a logout': [{ user: 7 }, (session) => session.sess_destroy()],
  };
  for (const [title, [items, route]] of Object.entries(ROUTES)) {
    it(`leaves no session alive and unlisted, and survives no destroy(): ${title}`, async () => {
      for (let step = 0, isReached = true; isReached; step++) {
        const [records, hold] = [new Map(), holdAt(step)];
        const site = await startSite({ ...ON, sess_driver: ownStore(records) });
        const slow = await startSite({ ...ON, sess_driver: ownStore(records, hold.around) });
        const browser = items ? (await site.signIn(items)).copy(slow) : slow.browser();
        const expectAllListed = async () => {
          const alive = [...records.values()].filter(isSignedIn).length;
          expect(await site.sessions.list(7), `at call ${step}`).to.have.length(alive);
          return alive;
        };
        clock.advance(301);
        const response = browser.request(route);
        isReached = await Promise.race([hold.arrived, response.then(() => false)]);
        const alive = await expectAllListed();
        expect(await site.sessions.destroy(7)).to.equal(alive);
        hold.release();
        await response;
        const aliveAfter = await expectAllListed();
        if (alive > 0) expect(aliveAfter, `after call ${step}`).to.equal(0);
      }
    });
  }

  it('does not slip past a destroy() that is held up at any of its calls', async () => {
    for (let step = 0, isReached = true; isReached; step++) {
      const [records, hold] = [new Map(), holdAt(step)];
      const site = await startSite({ ...ON, sess_driver: ownStore(records) });
      const admin = middleware({ ...ON, sess_driver: ownStore(records, hold.around) });
      const browser = await site.signIn();
      const destroying = admin.destroy(7);
      isReached = await Promise.race([hold.arrived, destroying.then(() => false)]);
      clock.advance(301);
      for (let i = 0; i < 2; i++) await browser.visit((session) => session.sess_regenerate());
      hold.release();
      expect(await destroying).to.equal(1);
      expect(await browser.visit(user)).to.equal(undefined);
    }
  });

  for (const how of ['all', 'only']) {
    it(`does not carry a session past destroy() into another store: ${how}`, async () => {
      for (let step = 0, isReached = true; isReached; step++) {
        const [stores, hold] = [[new Map(), new Map()], holdAt(step)];
        const open = (around) =>
          startSite({
            ...ON,
            sess_driver: ownStore(stores[1], around),
            sess_previous: { sess_driver: ownStore(stores[0], around) },
          });
        const old = await startSite({ ...ON, sess_driver: ownStore(stores[0]) });
        const [site, mover] = [await open(), await open(hold.around)];
        const browser = (await old.signIn()).copy(mover);
        const earlier = browser.copy(site);
        const [{ handle }] = await old.sessions.list(7);
        const response = browser.request(undefined, AJAX);
        isReached = await Promise.race([hold.arrived, response.then(() => false)]);
        expect((await site.sessions.list(7)).map((each) => each.handle)).to.deep.equal([handle]);
        expect(await site.sessions.destroy(7, how === 'only' ? { only: handle } : {})).to.equal(1);
        expect(await earlier.copy().visit(user, AJAX), `at call ${step}`).to.equal(undefined);
        hold.release();
        await response;
        for (const each of [browser.copy(site), earlier]) {
          expect(await each.visit(user, AJAX), `after call ${step}`).to.equal(undefined);
        }
        expect(await site.sessions.list(7), `after call ${step}`).to.deep.equal([]);
      }
    });
  }
});

forEachDriver("a user's index", [MARIADB, POSTGRES, REDIS, FILES], (open, driver) => {
  it('costs an ordinary read, write or refresh no trip to the store', async () => {
    const trips = {};
    for (const sess_user_key of [undefined, 'user']) {
      const calls = [];
      const sess_driver = watched(driver, (method, call) => (calls.push(method), call()));
      const site = await open({
        sess_user_key,
        sess_driver,
        ci_version: 3,
        sess_time_to_update: 0,
      });
      const browser = await site.signIn();
      calls.length = 0;
      for (const route of [user, set('a', 1), set('user', '7')]) await browser.visit(route);
      clock.advance(600);
      await browser.visit();
      trips[sess_user_key] = calls;
    }
    expect(trips.user).to.deep.equal(trips.undefined);
  });

  it('fails a login with a 503 when it cannot be written, and destroy() too', async () => {
    const site = await open(ON);
    const [browser, signedIn] = [await site.signIn({ cart: 1 }), await site.signIn()];
    const refusing = watched(driver, (method, call) =>
      /read|remove/.test(method) ? call() : Promise.reject(new Error('full')),
    );
    const full = await open({ ...ON, sess_driver: refusing });
    expect((await browser.request(logIn, { site: full })).status).to.equal(503);
    expect(await browser.get())
      .to.include({ cart: 1 })
      .and.not.have.property('user');
    expect(await rejection(full.sessions.destroy(7))).to.include({ status: 503 });
    clock.advance(301);
    expect(await signedIn.visit(user, { site: full })).to.equal(7);
    await signedIn.visit((session) => session.sess_destroy(), { site: full });
    expect(await site.sessions.list(7)).to.deep.equal([]);
  });

  it('cannot be opened as a session, even with the key', async () => {
    const site = await open(ON);
    const session_id = await readBack(site, 'session_id');
    const indexId = (await site.storage.ids()).find((id) => id !== session_id);
    const format = new NativeFormat(loadSettings({ config_file: false, encryption_key: KEY }));
    const cookie = format.protectCookie(`${indexId}\n0.0.0.0\n\n${clock.now()}`);
    await site.browser(`ci_session=${cookie}`).visit((session) => session.sess_destroy());
    expect(site.rejections).to.deep.equal(['malformed']);
    expect(await site.sessions.list(7)).to.have.length(1);
  });
});

describe('a session that destroy() could not find', () => {
  it('is not brought back by a slow request that gives it a longer lifetime', async () => {
    const site = await startSite({ ...ON, sess_driver: ownStore(new Map()) });
    const browser = await site.signIn();
    await browser.visit((session) => session.set_expiration(60));
    const slow = await browser.begin();
    clock.advance(4 * 3600);
    expect(await site.sessions.destroy(7)).to.equal(0);
    await slow.finish((session) => session.set_expiration(86400));
    expect(await browser.visit(user)).to.equal(undefined);
  });
});

describe('a login that timed out, landed, and was ended by destroy()', () => {
  it('is not brought back when its route saves again', async () => {
    let inserts = 0;
    // The first insert is that of the index.
    const around = async (name, call) => {
      const result = await call();
      if (name === 'insert' && ++inserts === 2) throw new Error('lost reply');
      return result;
    };
    const site = await startSite({ ...ON, sess_driver: ownStore(new Map(), around) });
    await site.browser().visit(async (session) => {
      logIn(session);
      await rejection(session.sess_write());
      expect(await site.sessions.destroy(7)).to.equal(1);
      expect(await rejection(session.sess_write())).to.include({ code: 'SESSION_ENDED' });
    });
    expect(await site.sessions.list(7)).to.deep.equal([]);
  });
});

describe("a user's sessions, during a move from a set-up that has no index", () => {
  it('are listed once they have moved, and refused if destroy() came first', async () => {
    const old = await startSite();
    const [moved, ended] = [await old.signIn(), await old.signIn()];
    const site = await startSite({
      ...ON,
      ...(await FILES.prepare()).settings,
      sess_previous: { sess_driver: 'cookie' },
    });
    const oldCookie = moved.copy(site);
    expect(await moved.visit(user, { site })).to.equal(7);
    expect(await site.sessions.destroy(7)).to.equal(1);
    for (const browser of [moved, ended, oldCookie])
      expect(await browser.visit(user, { site })).to.equal(undefined);
    expect(site.rejections).to.deep.equal(['revoked', 'revoked', 'revoked']);
  });
});

describe("the settings for a user's sessions", () => {
  const files = { sess_driver: 'files', sess_save_path: '/tmp' };
  for (const [settings, words] of [
    [ON, 'the cookie driver, which stores nothing'],
    [{ sess_max_per_user: 1 }, 'the cookie driver, which stores nothing'],
    [{ ...ON, sess_format: 'ci2.2', sess_use_database: true }, 'PHP starts and copies sessions'],
    [
      { ...ON, ...files, ci_version: 3, sess_format: 'ci3', sess_id_length: 32 },
      'PHP starts and copies',
    ],
    [{ ...files, sess_max_per_user: 1 }, 'Set sess_user_key'],
    [{ ...ON, ...files, sess_max_per_user: 251 }, 'from 0 to 250'],
  ]) {
    it(`are refused with the reason: ${JSON.stringify(settings)}`, () => {
      const error = thrown(() => middleware(settings));
      expect(error.code).to.equal('SESSION_CONFIG');
      expect(error.message).to.include(words);
    });
  }
});
