// The second step of a rolling deploy: two processes, each with the other's set-up as sess_previous.
import { expect } from 'chai';
import { clock } from '../support/clock.mjs';
import { describeWith } from '../support/machine.mjs';
import { prepareMove } from '../support/moves.mjs';
import { sharedOn } from '../support/shared-stores.mjs';
import { AJAX, gate, KEY, set, signInTo, startSite } from '../support/site.mjs';
import {
  CI22_DATABASE,
  FILES,
  MARIADB,
  ownStore,
  POSTGRES,
  REDIS,
  watched,
} from '../support/stores.mjs';

const user = (session) => session.user;

for (const [from, to] of [
  [FILES, REDIS],
  [REDIS, MARIADB],
  [MARIADB, FILES],
  [MARIADB, POSTGRES],
  [POSTGRES, REDIS],
  [sharedOn('postgres', 3), POSTGRES],
  [sharedOn('files', 3), REDIS],
  [FILES, sharedOn('mariadb', 4)],
  [CI22_DATABASE, MARIADB],
]) {
  describeWith(
    [...from.tools, ...to.tools],
    `a rolling deploy, ${from.title} to ${to.title}`,
    () => {
      async function start() {
        const move = await prepareMove(from, to);
        const sites = [await startSite(move.back), await startSite(move.during)];
        return { ...move, sites, browser: await sites[0].signIn() };
      }

      for (const idle of [0, 301]) {
        it(`lands a slow write and a slow logout, with ${idle} s between requests`, async () => {
          const { sites, browser } = await start();
          const [writer, logout] = [await browser.copy().begin(), await browser.copy().begin()];
          const earlier = [];
          for (let n = 1; n <= 12; n++) {
            clock.advance(idle);
            await browser.visit(set('n', n), { site: sites[n % 2] });
            earlier.push(browser.copy(sites[n % 2]));
          }
          expect(sites.map(({ moves }) => moves)).to.deep.equal([0, 1]);
          await writer.finish(set('late', 1));
          expect(await browser.get()).to.include({ user: 7, n: 12, late: 1 });
          await logout.finish((session) => session.sess_destroy());
          for (const copy of earlier) expect(await copy.visit(user, AJAX)).to.equal(undefined);
          expect(sites.flatMap(({ errors }) => errors)).to.deep.equal([]);
        });
      }

      it('ends the old ID at a slow login', async () => {
        const { sites, browser } = await start();
        const slow = await browser.begin();
        const other = browser.copy(sites[1]);
        await other.visit(set('cart', 1));
        await slow.finish(
          (session) => (session.sess_regenerate(), session.set_userdata('user', 8)),
        );
        expect(await other.visit(user, AJAX)).to.equal(undefined);
        expect(await browser.get()).to.include({ user: 8, cart: 1 });
      });

      it('goes back once the new processes have been gone for nine minutes', async () => {
        const { sites, browser, before, newStorage } = await start();
        await browser.visit(undefined, { site: sites[1] });
        for (const idle of [1, 300, 240]) await (clock.advance(idle), browser.visit());
        expect(await newStorage.ids()).to.deep.equal([]);
        expect(await browser.get('user', { site: await startSite(before) })).to.equal(7);
      });
    },
  );
}

describe('a move that is held up, or whose process dies, at any call to a store', () => {
  const ROUTES = {
    write: [set('late', 1), { user: 7, late: 1 }],
    logout: [(session) => session.sess_destroy(), {}],
  };
  for (const [what, [route, expected]] of Object.entries(ROUTES)) {
    it(`does not lose another process's ${what}`, async () => {
      for (let step = 0, isReached = true; isReached; step++) {
        const stores = [new Map(), new Map()];
        const [arrived, released] = [gate(), gate()];
        let calls = 0;
        const holdUp = async (_, call) => (
          calls++ === step && (arrived.open(true), await released),
          call()
        );
        const open = (i, around) =>
          startSite({
            sess_driver: ownStore(stores[i], around),
            sess_previous: { sess_driver: ownStore(stores[1 - i], around) },
          });
        const [old, mover, other] = [await open(0), await open(1, holdUp), await open(1)];
        const browser = await old.signIn();
        const slow = await browser.copy().begin();
        const moving = browser.copy(mover).request(undefined, AJAX);
        isReached = await Promise.race([arrived, moving.then(() => false)]);

        await slow.finish(route);
        const look = () => browser.copy(other).visit((session) => ({ ...session }), AJAX);
        expect(await look(), `held at call ${step}`).to.deep.equal(expected);
        released.open();
        await moving;
        expect(await look(), `after call ${step}`).to.deep.equal(expected);
        const records = stores.flatMap((store) => [...store.values()]);
        expect(records.filter(({ user_data }) => user_data.includes('"user"'))).to.have.length(
          expected.user ? 1 : 0,
        );
      }
    });
  }
});

describeWith(['redis', 'mariadb'], 'a dead cookie during a move', () => {
  it('costs 20 reads at most, whatever its age', async () => {
    for (const [from, to] of [
      [FILES, REDIS],
      [REDIS, MARIADB],
    ]) {
      const { before, after } = await prepareMove(from, to);
      let reads = 0;
      const counted = (settings, driver, encryption_key) => ({
        ...settings,
        encryption_key,
        sess_expiration: 30 * 86400,
        sess_driver: watched(driver, (method, call) => ((reads += method === 'read'), call())),
      });
      for (const keys of [[KEY], [KEY, `${KEY}2`, `${KEY}3`]]) {
        const sess_previous = counted(before, from, keys);
        const site = await startSite({ ...counted(after, to, keys), sess_previous });
        const browser = await site.signIn();
        const dead = browser.copy();
        await browser.visit((session) => session.sess_destroy());
        for (const days of [0, 15, 14]) {
          clock.advance(days * 86400);
          reads = 0;
          expect(await dead.copy().visit(user, AJAX)).to.equal(undefined);
          expect(reads).to.be.within(1, 20);
        }
      }
    }
  });
});

describe('a move under version 2', () => {
  it('keeps items that are named like our own notes', async () => {
    const items = { __ci_moving: 'a', __ci_last_regenerate: 5, __ci_vars: { __ci_moving: 'old' } };
    const { before, during } = await prepareMove(FILES, FILES);
    const browser = (await signInTo(startSite(before), items)).copy(await startSite(during));
    for (let i = 0; i < 2; i++) expect(await browser.get()).to.deep.include(items);
    expect(browser.site.moves).to.equal(1);
  });
});
