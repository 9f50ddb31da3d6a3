import { expect } from 'chai';
import { clock } from '../support/clock.mjs';
import { describeWith } from '../support/machine.mjs';
import { prepareMove } from '../support/moves.mjs';
import { SHARED, sharedOn } from '../support/shared-stores.mjs';
import { AJAX, set, startSite, times } from '../support/site.mjs';
import {
  CI21_COOKIE,
  CI21_ENCRYPTED_DATABASE,
  CI22_COOKIE,
  CI22_DATABASE,
  CI22_POSTGRES,
  FILES,
  MARIADB,
  POSTGRES,
  REDIS,
  SIGNED,
} from '../support/stores.mjs';

const NATIVE = [SIGNED, MARIADB, POSTGRES, REDIS, FILES];
const bothWays = (a, b) => [
  [a, b],
  [b, a],
];
const PAIRS = [
  ...NATIVE.flatMap((from) =>
    NATIVE.filter((to) => to !== from || to !== SIGNED).map((to) => [from, to]),
  ),
  ...[CI22_COOKIE, CI21_COOKIE, CI22_DATABASE, CI21_ENCRYPTED_DATABASE].flatMap((php) => [
    ...bothWays(php, SIGNED),
    ...bothWays(php, MARIADB),
  ]),
  ...SHARED.flatMap((php, i) => bothWays(php, NATIVE[i % NATIVE.length])),
  ...bothWays(sharedOn('postgres', 4), POSTGRES),
  ...bothWays(CI22_POSTGRES, POSTGRES),
  [sharedOn('files', 3), sharedOn('redis', 4)],
  [sharedOn('mariadb', 4), sharedOn('files', 3)],
];
const ITEMS = { user: 7, cart: [{ name: '张', price: 2.5 }] };
const look = (s) => ({
  user: s.user,
  cart: s.userdata('cart'),
  flash: s.flashdata(),
  temp: s.tempdata(),
});

for (const [from, to] of PAIRS) {
  describeWith([...from.tools, ...to.tools], `a move from ${from.title} to ${to.title}`, () => {
    async function start() {
      const move = await prepareMove(from, to);
      const old = await startSite(move.before);
      const first = await old.signIn(ITEMS);
      await first.visit((s) => (s.set_flashdata('notice', 'Hi'), s.set_tempdata('code', 5, 600)));
      const site = await startSite(move.during);
      return { ...move, old, site, browser: first.copy(site), stale: first.copy(site) };
    }

    it('takes the session along whole, once, and goes back the same way', async () => {
      const { site, browser, after, back, oldStorage, newStorage } = await start();
      const seen = await site.sessions.read({
        headers: { cookie: browser.cookie },
        socket: { remoteAddress: '127.0.0.1' },
      });
      expect([seen.user, site.moves]).to.deep.equal([7, 0]);
      clock.advance(10);
      expect(await browser.visit(look)).to.deep.equal({
        ...ITEMS,
        flash: { notice: 'Hi' },
        temp: { code: 5 },
      });
      await browser.visit(set('a', 1));
      expect([site.moves, site.rejections, site.errors]).to.deep.equal([1, [], []]);
      if (newStorage.ids) expect(await newStorage.ids()).to.have.length(1);
      if (newStorage.ids && oldStorage.ids) expect(await oldStorage.ids()).to.deep.equal([]);
      expect(await browser.visit(look, { site: await startSite(after) })).to.deep.equal({
        ...ITEMS,
        flash: {},
        temp: { code: 5 },
      });

      clock.advance(591);
      expect(await browser.visit(look, { site: await startSite(back) })).to.deep.equal({
        ...ITEMS,
        flash: {},
        temp: {},
      });
    });

    it('signs nobody out when the response is lost', async () => {
      const { browser } = await start();
      for (const idle of [301, 20]) {
        clock.advance(idle);
        expect(await browser.copy().get('user')).to.equal(7);
      }
    });

    if (!isOnServer(to)) return;

    it('brings parallel requests to one session with all their writes', async () => {
      const { site, browser, during, newStorage } = await start();
      const sites = [site, await startSite(during)];
      clock.advance(301);
      const tabs = await times(12, (i) => browser.copy(sites[i % 2]));
      const ids = await times(12, (i) => tabs[i].visit((s) => ((s[`k${i}`] = i), s.session_id)));
      expect(new Set(ids)).to.have.length(1);
      expect(
        await tabs[3].visit((s) => Object.keys(s).filter((key) => /^k|^user$/.test(key))),
      ).to.have.length(13);
      expect(await newStorage.ids()).to.have.length(1);
    });

    if (!isOnServer(from)) return;

    it('ends the old cookie after its grace', async () => {
      const { browser, stale } = await start();
      for (let i = 0; i < 2; i++) await browser.visit();
      clock.advance(30);
      expect(await stale.copy().get('user')).to.equal(7);
      clock.advance(1);
      expect(await stale.get('user', AJAX)).to.not.equal(7);
      expect(await browser.get('user')).to.equal(7);
    });

    it('ends the old cookie at a logout', async () => {
      const { browser, stale, oldStorage, newStorage } = await start();
      await browser.visit((session) => session.sess_destroy());
      expect(await stale.get('user', AJAX)).to.not.equal(7);
      expect([await oldStorage.ids(), await newStorage.ids()]).to.deep.equal([[], []]);
    });

    it('follows with the write, or the logout, of a request that began before it', async () => {
      const { browser, back } = await start();
      const earlier = await startSite(back);
      const [writer, logout] = [
        await browser.copy(earlier).begin(),
        await browser.copy(earlier).begin(),
      ];
      await browser.visit();
      await writer.finish(set('late', 1));
      expect([await browser.get('late'), earlier.errors]).to.deep.equal([1, []]);
      await logout.finish((session) => session.sess_destroy());
      expect(await browser.get('user')).to.not.equal(7);
    });
  });
}

function isOnServer(driver) {
  return 'server' in driver;
}
