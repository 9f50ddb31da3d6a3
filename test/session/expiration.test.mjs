// set_expiration(): a lifetime for one session.
import { expect } from 'chai';
import { CookieDriver } from 'koa-ci-session';
import { clock } from '../support/clock.mjs';
import { describeWith } from '../support/machine.mjs';
import { prepareMove } from '../support/moves.mjs';
import { sharedOn } from '../support/shared-stores.mjs';
import { AJAX, set, signInTo, startSite, thrown } from '../support/site.mjs';
import {
  CI22_COOKIE,
  CLUSTER,
  DRIVERS,
  FILES,
  forEachDriver,
  inVersion,
  POSTGRES,
} from '../support/stores.mjs';
import { MARIADB, OWN_STORE, REDIS, SIGNED } from '../support/stores.mjs';

const DAY = 86400;
const user = (session) => session.user;
const expire = (seconds) => (session) => session.set_expiration(seconds);
const maxAgeOf = ({ cookies }) => /Max-Age=(\d+)/.exec(cookies.at(-1))?.[1];

async function signInFor(site, seconds) {
  const browser = await site.signIn();
  await browser.visit(expire(seconds));
  return browser;
}

const ALL = [
  ...DRIVERS,
  CLUSTER,
  OWN_STORE,
  ...inVersion(3, [SIGNED, REDIS]),
  ...inVersion(4, [FILES]),
];

forEachDriver('set_expiration()', ALL, (open) => {
  it('makes one session last longer, through ID changes and sess_regenerate()', async () => {
    const site = await open({ sess_expire_on_close: true });
    const [browser, other] = [await site.signIn(), await site.signIn()];
    expect(maxAgeOf(await browser.request(expire(30 * DAY)))).to.equal(`${30 * DAY}`);
    for (const route of [undefined, (session) => session.sess_regenerate(), set('a', 1)]) {
      clock.advance(30 * DAY);
      await site.sessions.gc();
      expect(maxAgeOf(await browser.request(route))).to.equal(`${30 * DAY}`);
      expect(await browser.visit(user)).to.equal(7);
    }
    expect(await other.visit(user)).to.equal(undefined);
    clock.advance(30 * DAY + 1);
    expect(await browser.visit(user)).to.equal(undefined);
    expect(site.rejections).to.deep.equal(['expired', 'expired']);
  });

  for (const [title, options] of Object.entries({ pages: {}, 'AJAX requests': AJAX })) {
    it(`keeps a short session alive while ${title} use it, counting from the call`, async () => {
      const browser = await signInTo(open());
      clock.advance(200);
      expect(maxAgeOf(await browser.request(expire(60)))).to.equal('60');
      for (const idle of [60, 5, 50, 30, 30, 50, 50, 50, 50, 50]) {
        clock.advance(idle);
        expect(await browser.visit(user, options)).to.equal(7);
      }
      clock.advance(61);
      expect(await browser.visit(user, options)).to.equal(undefined);
    });
  }

  it('with 0, drops Max-Age and leaves the server to sess_expiration', async () => {
    const browser = await signInTo(open());
    const response = await browser.request(expire(0));
    expect(response.cookies).to.have.length(1);
    expect(maxAgeOf(response)).to.equal(undefined);
    clock.advance(7200);
    expect(maxAgeOf(await browser.request())).to.equal(undefined);
    expect(await browser.visit(user)).to.equal(7);
    clock.advance(7201);
    expect(await browser.visit(user)).to.equal(undefined);
  });

  const resets = {
    null: expire(null),
    'sess_destroy()': (session) => (session.sess_destroy(), session.set_userdata('user', 7)),
  };
  for (const [title, reset] of Object.entries(resets)) {
    it(`gives way to the settings after ${title}`, async () => {
      const browser = await signInFor(await open(), 30 * DAY);
      clock.advance(10 * DAY);
      expect(maxAgeOf(await browser.request(reset, AJAX))).to.equal('7200');
      expect(await browser.visit(user)).to.equal(7);
      clock.advance(7201);
      expect(await browser.visit(user)).to.equal(undefined);
    });
  }

  it('does not outlast sess_absolute_expiration', async () => {
    const browser = await signInFor(await open({ sess_absolute_expiration: DAY }), 30 * DAY);
    clock.advance(DAY + 1);
    expect(await browser.visit(user)).to.equal(undefined);
  });
});

forEachDriver(
  'a stored session with its own lifetime',
  [MARIADB, POSTGRES, FILES, OWN_STORE],
  (open) => {
    it('outlives collection, even under a lowered sess_expiration, while the others go', async () => {
      const site = await open({ sess_expiration: 60 * DAY });
      const browser = await signInFor(site, 30 * DAY);
      await site.signIn();
      const lowered = await open();
      clock.advance(7201);
      expect(await lowered.sessions.gc()).to.equal(1);
      clock.advance(29 * DAY);
      expect(await lowered.sessions.gc()).to.equal(0);
      expect(await browser.visit(user, { site: lowered })).to.equal(7);
      clock.advance(31 * DAY);
      expect(await lowered.sessions.gc()).to.equal(1);
    });

    it("takes a slow request's write after several ID changes, and keeps its lifetime", async () => {
      const browser = await signInTo(open());
      const [before, stale] = [await browser.copy().begin(), browser.copy()];
      await browser.visit(expire(30 * DAY));
      expect(maxAgeOf(await stale.request())).to.equal(`${30 * DAY}`);
      const after = await browser.copy().begin();
      for (let i = 0; i < 5; i++) await (clock.advance(301), browser.visit());
      await before.finish(set('a', 1));
      await after.finish(set('b', 2));
      clock.advance(20 * DAY);
      expect(await browser.get()).to.include({ a: 1, b: 2 });
    });
  },
);

forEachDriver("a long session's key", [REDIS], (open) => {
  it('has its lifetime as its TTL', async () => {
    const site = await open();
    await signInFor(site, 30 * DAY);
    const [key] = await site.storage.keys();
    expect(await site.storage.client.ttl(key)).to.be.within(30 * DAY - 20, 30 * DAY + 1);
  });
});

for (const [from, to] of [
  [SIGNED, MARIADB],
  [FILES, REDIS],
  [MARIADB, SIGNED],
  [MARIADB, POSTGRES],
  [FILES, sharedOn('files', 3)],
]) {
  describeWith([...from.tools, ...to.tools], `a lifetime, ${from.title} to ${to.title}`, () => {
    it('lasts through the move', async () => {
      const { before, during } = await prepareMove(from, to);
      const browser = (await signInFor(await startSite(before), 30 * DAY)).copy(
        await startSite(during),
      );
      for (let i = 0; i < 2; i++) {
        clock.advance(20 * DAY);
        await browser.site.sessions.gc();
        expect(maxAgeOf(await browser.request())).to.equal(`${30 * DAY}`);
        expect(await browser.visit(user)).to.equal(7);
      }
    });
  });
}

forEachDriver(
  'set_expiration() in a format of CodeIgniter',
  [CI22_COOKIE, sharedOn('files', 3)],
  (open) => {
    it('throws, and says why', async () => {
      const site = await open();
      const error = await site.browser().visit((session) => thrown(() => expire(60)(session)));
      expect(error).to.include({ code: 'SESSION_CONFIG' });
      expect(error.message).to.include("needs sess_format 'native'");
    });
  },
);

describe('set_expiration()', () => {
  it('refuses what is not a whole number of seconds, up to 400 days', async () => {
    const site = await startSite();
    await site.browser().visit((session) => {
      for (const bad of [30 * DAY * 1000, 400 * DAY + 1, -1, 1.5, NaN, '60', undefined, true]) {
        const error = thrown(() => session.set_expiration(bad));
        expect(error).to.be.an.instanceOf(TypeError);
        expect(error.message).to.include('The unit is seconds');
      }
      session.set_expiration(400 * DAY);
    });
  });

  for (const ci_version of [2, 3, 4]) {
    it(`gives way to a subclass's member of that name, in version ${ci_version}`, async () => {
      class WithField extends CookieDriver {
        set_expiration = 5;
      }
      const browser = (await startSite({ ci_version, sess_driver: WithField })).browser();
      expect(await browser.visit((session) => ++session.set_expiration)).to.equal(6);
    });
  }
});
