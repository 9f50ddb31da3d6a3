import { Readable } from 'node:stream';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { expect } from 'chai';
import { clock } from '../support/clock.mjs';
import { LATE_ROUTES } from '../support/late-routes.mjs';
import { SHARED } from '../support/shared-stores.mjs';
import { gate, signInTo } from '../support/site.mjs';
import { CI22_DATABASE, FILES, forEachDriver, inVersion, SERVERS } from '../support/stores.mjs';

const login = (session) => (session.sess_regenerate(), session.set_userdata('user', 8));
const twoTurns = () => nextTurn().then(() => nextTurn());

/** A request that meets a renewal, and whose headers wait for `finish()`. */
async function beginLate(browser, route) {
  const [waiting, released] = [gate(), gate()];
  clock.advance(301);
  const wait = async () => (await twoTurns(), waiting.open(), released);
  const response = browser.request((_, ctx) => route(ctx, wait));
  await waiting;
  // The middleware's own save comes after a route that has returned.
  await browser.copy().visit();
  return { finish: () => (released.open(), response) };
}

// On PHP's Redis, the idle time is told by a TTL, which the test's clock cannot move.
const WITH_PHP = SHARED.filter(({ store }) => store !== 'redis');
const ALL = [...SERVERS, ...inVersion(3, [FILES]), ...WITH_PHP, CI22_DATABASE];

forEachDriver('a late response', ALL, (open, driver) => {
  for (const [how, route] of Object.entries(LATE_ROUTES)) {
    const cannotWait = how.includes('writeHead');
    // Version 2's rows cannot keep the old ID alive, so there the cookie must go out unconfirmed.
    if (cannotWait && driver === CI22_DATABASE) continue;

    it(`does not undo a login: ${how}`, async () => {
      const [site, other] = [await open(), await open()];
      const browser = await site.signIn();
      const late = await beginLate(browser, route);
      await browser.visit(login, { site: other });
      expect(await late.finish()).to.deep.include({ status: 200, text: 'ok', cookies: [] });
      expect([await browser.get('user'), site.errors]).to.deep.equal([8, []]);
    });

    it(`does not undo later ID changes: ${how}`, async () => {
      const browser = await signInTo(open());
      const late = await beginLate(browser, route);
      for (const idle of [0, 301, 301, 0, 31]) await (clock.advance(idle), browser.visit());
      await late.finish();
      expect(await browser.get('user')).to.equal(7);
    });

    it(`keeps a user signed in whose every page is one: ${how}`, async () => {
      const browser = await signInTo(open());
      let lastCookie = clock.now();
      for (let i = 0; i < 9; i++) {
        clock.advance(1000);
        const page = (session, ctx) => (expect(session.user).to.equal(7), route(ctx, twoTurns));
        const { status, cookies } = await browser.request(page);
        if (cookies.length > 0) lastCookie = clock.now();
        expect([status, clock.now() - lastCookie < (cannotWait ? 3600 : 1)]).to.deep.equal([
          200,
          true,
        ]);
      }
    });
  }

  it('sends all of a long stream whose first byte was held back', async () => {
    const browser = await signInTo(open());
    clock.advance(301);
    async function* body() {
      await twoTurns();
      for (let i = 0; i < 50; i++) yield `${i % 10}`.repeat(40_000);
    }
    const { text, cookies } = await browser.request((_, ctx) => (ctx.body = Readable.from(body())));
    expect([text.length, text[0], text.at(-1), cookies.length]).to.deep.equal([2e6, '0', '9', 1]);
  });
});

forEachDriver("a late response that wrote to PHP's record", SHARED, (open) => {
  for (const [how, route] of Object.entries(LATE_ROUTES)) {
    it(`does not undo a login: ${how}`, async () => {
      const browser = await signInTo(open());
      const late = await beginLate(browser, async (ctx, wait) => {
        ctx.session.set_userdata('a', 1);
        await ctx.session.sess_write();
        await route(ctx, wait);
      });
      await browser.visit(login);
      expect((await late.finish()).cookies).to.deep.equal([]);
      expect(await browser.get()).to.deep.equal({ user: 8, a: 1 });
    });
  }
});
