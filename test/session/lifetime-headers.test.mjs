// A session's own lifetime, where the headers cannot wait for the store, and during a move.
import { setImmediate as nextTurn } from 'node:timers/promises';
import { expect } from 'chai';
import { clock } from '../support/clock.mjs';
import { describeWith } from '../support/machine.mjs';
import { prepareMove } from '../support/moves.mjs';
import { startSite } from '../support/site.mjs';
import { FILES, forEachDriver, MARIADB, SIGNED, STORES } from '../support/stores.mjs';

const DAY = 86400;
const maxAgeOf = ({ cookies }) => /Max-Age=(\d+)/.exec(cookies.at(-1))?.[1];

/** A route that does `work`, and sends its own headers a little later. */
const withOwnHeaders =
  (work = () => {}) =>
  async (session, ctx) => {
    const { user } = session;
    ctx.respond = false;
    await nextTurn().then(() => nextTurn());
    await work(session);
    ctx.res.writeHead(200).end('ok');
    return user;
  };

async function signInFor(site, seconds) {
  const browser = await site.signIn();
  await browser.visit((session) => session.set_expiration(seconds));
  return browser;
}

forEachDriver('a lifetime, in a route that sends its own headers', STORES, (open) => {
  const CALLS = {
    'set_expiration()': (seconds) => (session) => session.set_expiration(seconds),
    'set_expiration() and sess_write()': (seconds) => async (session) => {
      session.set_expiration(seconds);
      await session.sess_write();
      await nextTurn().then(() => nextTurn());
    },
  };
  for (const [title, call] of Object.entries(CALLS)) {
    it(`reaches the browser after ${title}`, async () => {
      const site = await open();
      const browser = await site.signIn();
      const maxAgeAfter = async (seconds) =>
        maxAgeOf(await browser.request(withOwnHeaders(call(seconds))));
      expect(await maxAgeAfter(30 * DAY)).to.equal(`${30 * DAY}`);
      clock.advance(DAY);
      expect(await browser.get('user')).to.equal(7);
      expect(await maxAgeAfter(null)).to.equal('7200');
      expect(site.errors).to.deep.equal([]);
    });
  }

  it('is reported if it is set after the headers, and goes out with the next response', async () => {
    const site = await open();
    const browser = await site.signIn();
    await browser.visit((session, ctx) => {
      ctx.respond = false;
      ctx.res.writeHead(200);
      session.set_expiration(30 * DAY);
      session.set_userdata('a', 1);
      ctx.res.end('ok');
    });
    expect(site.codes()).to.deep.equal(['SESSION_HEADERS_SENT']);
    expect(maxAgeOf(await browser.request(withOwnHeaders()))).to.equal(`${30 * DAY}`);
    expect(await browser.get('a')).to.equal(1);
  });

  for (const [lifetime, pauses] of [
    [600, [279, 540, 250, 51, 499, 540, 30, 540]],
    [30 * DAY, [DAY, 27 * DAY, 27 * DAY]],
  ]) {
    it(`of ${lifetime} seconds ends at most a tenth early`, async () => {
      const browser = await signInFor(await open(), lifetime);
      for (const seconds of pauses) {
        clock.advance(seconds);
        expect(await browser.visit(withOwnHeaders()), `after ${seconds}`).to.equal(7);
      }
    });
  }

  it("of 30 days is no reason to overwrite another tab's login after some hours", async () => {
    const browser = await signInFor(await open(), 30 * DAY);
    clock.advance(5 * 3600);
    const late = await browser.begin();
    await browser.visit((session) => (session.sess_regenerate(), session.set_userdata('user', 8)));
    expect((await late.finish(withOwnHeaders())).cookies).to.deep.equal([]);
    expect(await browser.get('user')).to.equal(8);
  });
});

for (const [from, to] of [
  ...STORES.map((store) => [FILES, store]),
  [SIGNED, MARIADB],
  [MARIADB, SIGNED],
]) {
  describeWith([...from.tools, ...to.tools], `a move from ${from.title} to ${to.title}`, () => {
    it('restarts a short lifetime', async () => {
      const { before, during } = await prepareMove(from, to);
      const browser = await signInFor(await startSite(before), 120);
      const site = await startSite(during);
      for (const seconds of [115, 120]) {
        clock.advance(seconds);
        expect(await browser.get('user', { site })).to.equal(7);
      }
    });
  });
}
