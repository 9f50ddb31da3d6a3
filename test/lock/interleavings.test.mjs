// One browser's requests on two processes, with ID changes, logins, logouts and a process that dies
// with the lock. A seeded scheduler picks the order of every call to the store.
import { expect } from 'chai';
import fc from 'fast-check';
import { clock } from '../support/clock.mjs';
import { cleanUp, startSite } from '../support/site.mjs';
import { ownStore } from '../support/stores.mjs';

const request = fc.record({
  site: fc.nat(1),
  action: fc.constantFrom(...Array(5).fill('add'), 'read', 'throw', 'close', 'unlocked'),
});
const round = fc.record({
  wait: fc.constantFrom(0, 301, 301),
  requests: fc.array(request, { minLength: 3, maxLength: 6 }),
  // One more request, which gives the session a random ID or ends it.
  change: fc.constantFrom(undefined, undefined, 'login', 'logout'),
  isAfterDeath: fc.constantFrom(true, ...Array(11).fill(false)),
});

const SET_UPS = {
  'one store': ([a]) => [{ sess_driver: a }, { sess_driver: a }],
  sess_user_key: ([a]) => Array(2).fill({ sess_driver: a, sess_user_key: 'user' }),
  'swapped set-ups': ([a, b]) => [
    { sess_driver: a, sess_previous: { sess_driver: b } },
    { sess_driver: b, sess_previous: { sess_driver: a } },
  ],
};

async function play(setUp, scheduler, rounds) {
  let isScheduled = false;
  const step = (name) => isScheduled && scheduler.schedule(Promise.resolve(), name);
  const stores = [new Map(), new Map()];
  const common = { ci_version: 4, sess_lazy_create: true, sess_lock: (ctx) => ctx.path === '/' };
  const start = (index, around) => {
    const drivers = stores.map((records) => ownStore(records, around));
    return startSite({ ...common, ...setUp(drivers)[index] });
  };
  const inTurn = async (name, call) => (await step(name), call());
  const sites = [await start(0, inTurn), await start(1, inTurn)];
  let browser = await sites[0].signIn({ user: 7, cart: [] });
  let cart = [];
  let serial = 0;

  for (const { wait, requests, change, isAfterDeath } of rounds) {
    if (isAfterDeath) {
      let isDead = false;
      const doomed = await start(0, (_, call) => (isDead ? Promise.reject(new Error()) : call()));
      await browser.copy(doomed).begin();
      isDead = true;
      clock.advance(10);
    }
    clock.advance(wait);
    let inside = 0;
    let hasChanged = false;
    const route = (action) => async (session) => {
      if (action === 'unlocked') return session.user && session.set('seen', ++serial);
      // Guarantee 3: whoever comes after a login or a logout has no session.
      if (!session.user) return expect(hasChanged).to.equal(true);
      // Guarantee 1: one at a time, and each sees what the one before it saved.
      expect([++inside, hasChanged, session.get('cart')]).to.deep.equal([1, false, cart]);
      await step('route');
      if (['add', 'throw', 'close'].includes(action))
        session.set('cart', (cart = [...cart, ++serial]));
      if (action === 'login') (session.regenerate(), session.set('user', 8));
      if (action === 'logout') session.destroy();
      hasChanged = action === change;
      inside--;
      if (action === 'throw') throw new Error('a route has failed');
      if (action === 'close') await session.close().then(() => step('route'));
    };

    const all = change ? [...requests, { site: 1, action: change }] : requests;
    const copies = all.map(({ site }) => browser.copy(sites[site]));
    isScheduled = true;
    const responses = await scheduler.waitFor(
      Promise.all(
        all.map(({ action }, i) =>
          copies[i].request(route(action), { path: action === 'unlocked' ? '/unlocked' : '/' }),
        ),
      ),
    );
    isScheduled = false;
    await scheduler.waitIdle();

    const errors = sites.flatMap((site) => site.errors.splice(0));
    const isExpected = ({ message, code }) =>
      message === 'a route has failed' || (change && code === 'SESSION_ENDED');
    expect(errors.filter((error) => !isExpected(error))).to.deep.equal([]);
    for (const { status } of responses) expect(status).to.be.oneOf([200, 500]);
    // Guarantee 2: no lock outlives its request.
    const records = stores.flatMap((store) => [...store.values()]);
    expect(records.filter(({ user_data }) => user_data.includes('"lease"'))).to.deep.equal([]);

    browser = copies.at(-1);
    if (change === 'logout') [browser, cart] = [await sites[0].signIn({ user: 7, cart: [] }), []];
    expect(await browser.get('cart')).to.deep.equal(cart);
  }
}

describe('random interleavings of locked requests', () => {
  for (const [title, setUp] of Object.entries(SET_UPS)) {
    it(`keep the guarantees, with ${title}`, async () => {
      const rounds = fc.array(round, { minLength: 4, maxLength: 4 });
      const property = fc.asyncProperty(fc.scheduler(), rounds, (...given) =>
        play(setUp, ...given).finally(cleanUp),
      );
      await fc.assert(property, { seed: 7, numRuns: 12, endOnFailure: true });
    });
  }
});
