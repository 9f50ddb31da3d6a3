// One user's logins, logouts, ID changes and destroy() calls on two processes. A seeded scheduler
// picks the order of every call to the store, and the outcome is checked against the guarantees.
// Another app with a user of the same ID works on the same store, and in some rounds a call fails.
import { expect } from 'chai';
import fc from 'fast-check';
import { clock } from '../support/clock.mjs';
import { AJAX, cleanUp, KEY, signInTo, startSite } from '../support/site.mjs';
import { ownStore } from '../support/stores.mjs';

const BROWSERS = 5;
const ACTIONS = {
  read: () => {},
  write: (session) => session.set_userdata('a', 1),
  regenerate: (session) => session.sess_regenerate(),
  login: (session) => (session.sess_regenerate(), session.set_userdata('user', 7)),
  'login under the same ID': (session) => session.set_userdata('user', 7),
  'login as another': (session) => (session.sess_regenerate(), session.set_userdata('user', 8)),
  'login, remembered': (session) => (ACTIONS.login(session), session.set_expiration(30 * 86400)),
  'a short lifetime': (session) => session.set_expiration(400),
  logout: (session) => session.sess_destroy(),
  unset: (session) => session.unset_userdata('user'),
};
const isLogin = (action) => /^login(?! as)/.test(action);

const request = fc.record({
  browser: fc.nat(BROWSERS - 1),
  site: fc.nat(1),
  action: fc.constantFrom(...Object.keys(ACTIONS), 'login'),
});
const round = fc.record({
  wait: fc.constantFrom(0, 1, 301, 600),
  requests: fc.array(request, { minLength: 3, maxLength: 6 }),
  destroyer: fc.constantFrom(undefined, undefined, 0, 1),
  otherApp: fc.constantFrom('visits', 'destroys'),
  fault: fc.option(fc.record({ call: fc.nat(30), isAfter: fc.boolean() }), { freq: 2 }),
});

const SET_UPS = {
  'one store': (drivers) => [{ sess_driver: drivers[0] }, { sess_driver: drivers[0] }],
  'a change of key': (drivers) => [
    { sess_driver: drivers[0], encryption_key: [KEY, `${KEY}2`] },
    { sess_driver: drivers[0], encryption_key: [`${KEY}2`, KEY] },
  ],
  'swapped set-ups': ([a, b]) => [
    { sess_driver: a, sess_previous: { sess_driver: b } },
    { sess_driver: b, sess_previous: { sess_driver: a } },
  ],
};

function isLiveAndListed({ user_data, last_activity }) {
  const { items, listing, lifetime, used = last_activity } = JSON.parse(user_data);
  const expiry = lifetime ? Math.max(used, lifetime[1]) + lifetime[0] : used + 7200;
  return items?.user === 7 && !items.app && listing !== undefined && expiry >= clock.now();
}

async function play(setUp, scheduler, sess_max_per_user, rounds) {
  let isScheduled = false;
  let nextFault;
  const inTurn = async (name, call) => {
    if (isScheduled) await scheduler.schedule(Promise.resolve(), name);
    return call();
  };
  const around = (name, call) =>
    inTurn(name, async () => {
      if (!isScheduled || !nextFault || nextFault.call-- !== 0) return call();
      if (nextFault.isAfter) await call();
      throw new Error('a fault');
    });
  const stores = [new Map(), new Map()];
  const drivers = stores.map((records) => ownStore(records, around));
  const sites = [];
  for (const settings of setUp(drivers)) {
    sites.push(await startSite({ ...settings, sess_user_key: 'user', sess_max_per_user }));
  }

  const otherApp = await startSite({
    sess_driver: ownStore(stores[0], inTurn),
    encryption_key: `another-${KEY}`,
    sess_user_key: 'user',
    sess_max_per_user,
  });
  let stranger = await otherApp.signIn({ user: 7, app: 'other' });

  // The first browser signed in before the setting was turned on. It is unlisted until it returns.
  const browsers = [await signInTo(startSite({ sess_driver: drivers[0] }))];
  while (browsers.length < BROWSERS)
    browsers.push(await sites[0].signIn(browsers.length < 3 ? { user: 7 } : { a: 0 }));
  const isSignedIn = async ({ cookie = '' }) =>
    (await sites[0].sessions.read({ headers: { cookie } }))?.user === 7;
  const unlistedCookie = browsers[0].cookie;

  const known = new Set((await sites[0].sessions.list(7)).map(({ handle }) => handle));
  let hasHadFault = false;

  for (const { wait, requests, destroyer, otherApp: otherAction, fault } of rounds) {
    clock.advance(wait);
    nextFault = fault && { ...fault };
    const copies = requests.map(({ browser, site }) => browsers[browser].copy(sites[site]));
    const work = requests.map(({ action }, i) => copies[i].request(ACTIONS[action]));
    const destroying = sites[destroyer]?.sessions.destroy(7).catch((error) => error);
    const otherWork =
      otherAction === 'visits' ? stranger.get('user') : otherApp.sessions.destroy(7);
    isScheduled = true;
    const [destroyed, otherResult, ...results] = await scheduler.waitFor(
      Promise.all([destroying, otherWork, ...work]),
    );
    isScheduled = false;
    await scheduler.waitIdle();
    const hasFault = nextFault?.call < 0;
    nextFault = undefined;
    hasHadFault ||= hasFault;
    for (const { status } of results) expect(status).to.be.oneOf(hasFault ? [200, 503] : [200]);
    if (!hasFault) expect(destroyed).to.not.be.an('error');

    // Neither app has seen or ended the other's sessions.
    expect(otherResult).to.equal(otherAction === 'visits' ? 7 : 1);
    if (otherAction === 'destroys') stranger = await otherApp.signIn({ user: 7, app: 'other' });
    expect(await otherApp.sessions.list(7)).to.have.length(1);

    // Guarantee 1, and 4: only a login can have a session after destroy().
    if (typeof destroyed === 'number') {
      const loggingIn = requests
        .filter(({ action }) => isLogin(action))
        .map(({ browser }) => browser);
      const holders = [
        ...browsers.entries(),
        ...requests.map(({ browser }, i) => [browser, copies[i]]),
      ];
      for (const [browser, holder] of holders) {
        if (!loggingIn.includes(browser)) expect(await isSignedIn(holder)).to.equal(false);
      }
    }
    // Guarantees 2, 3, 4 and 5: the list is exactly the sessions that the cookies open.
    const listed = await sites[1].sessions.list(7);
    const hasReturned = requests.some(({ browser }) => browser === 0);
    for (const holder of [...browsers, ...copies]) {
      if (holder.cookie === unlistedCookie && (!hasReturned || hasHadFault)) continue;
      const session = await sites[0].sessions.read({ headers: { cookie: holder.cookie ?? '' } });
      if (session?.user !== 7) continue;
      const current = (await sites[0].sessions.list(7, session)).filter(
        ({ is_current }) => is_current,
      );
      expect(current).to.have.length(1);
      known.add(current[0].handle);
    }
    // A login has reached its browser, or has left nothing.
    const unknown = listed.filter(({ handle }) => !known.has(handle));
    if (!hasHadFault || browsers[0].cookie !== unlistedCookie) expect(unknown).to.deep.equal([]);
    const stored = stores.flatMap((records) => [...records.values()]);
    if (!hasHadFault) expect(listed).to.have.length(stored.filter(isLiveAndListed).length);
    if (sess_max_per_user && !hasHadFault) expect(listed.length).to.be.at.most(sess_max_per_user);
    for (const [i, { browser }] of requests.entries()) browsers[browser] = copies[i];
  }

  // Guarantee 6: once the ID has settled, a write costs a read and a write.
  const browser = await sites[0].signIn();
  isScheduled = true;
  const before = scheduler.report().length;
  await scheduler.waitFor(browser.request(ACTIONS.write, AJAX));
  isScheduled = false;
  const calls = scheduler
    .report()
    .slice(before)
    .map(({ label }) => label);
  expect(calls.filter((name) => name !== 'collect')).to.deep.equal(['read', 'replace']);
  await scheduler.waitIdle();

  // Guarantee 5: nothing stays for ever.
  clock.advance(401 * 86400);
  await sites[0].sessions.gc();
  expect(stores.map(({ size }) => size)).to.deep.equal([0, 0]);
}

describe("random interleavings of a user's sessions", () => {
  for (const [title, setUp] of Object.entries(SET_UPS)) {
    it(`keep the guarantees, with ${title}`, async function () {
      this.timeout(300_000);
      const rounds = fc.array(round, { minLength: 4, maxLength: 4 });
      const property = fc.asyncProperty(fc.scheduler(), fc.constantFrom(0, 2), rounds, (...given) =>
        play(setUp, ...given).finally(cleanUp),
      );
      await fc.assert(property, {
        seed: 5,
        numRuns: 25,
        endOnFailure: true,
      });
    });
  }
});
