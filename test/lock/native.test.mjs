// sess_lock in the native format, where the lock is a lease in the session's record.
import { expect } from 'chai';
import { clock } from '../support/clock.mjs';
import { addLine, aMoment, queue } from '../support/locks.mjs';
import { describeWith } from '../support/machine.mjs';
import { prepareMove } from '../support/moves.mjs';
import { startRedis } from '../support/servers.mjs';
import { sharedOn } from '../support/shared-stores.mjs';
import { onCleanUp, set, signInTo, startSite, times } from '../support/site.mjs';
import { FILES, forEachDriver, MARIADB, OWN_STORE, ownStore } from '../support/stores.mjs';
import { REDIS, SIGNED, STORES, watched } from '../support/stores.mjs';

const POST = { method: 'post' };
const POSTS_ONLY = { sess_lock: (ctx) => ctx.method === 'POST' };

forEachDriver('a lease', STORES, (openPlain, driver) => {
  const open = (settings) => openPlain({ ...POSTS_ONLY, ...settings });

  it('does not hold up unlocked requests or read(), and their writes do not end it', async () => {
    const [site, other] = [await open(), await open()];
    const browser = await site.signIn();
    const holder = await browser.copy().begin(POST);
    await browser.visit(set('a', 1), { site: other });
    expect((await site.sessions.read({ headers: { cookie: browser.cookie } })).a).to.equal(1);
    const next = queue(browser.copy(other), POST);
    await aMoment();
    expect(next.isInside).to.equal(false);
    await Promise.all([holder.finish(addLine(1)), next.finish(addLine(2))]);
    expect(await browser.get()).to.deep.include({ a: 1, cart: [1, 2] });
  });

  it('follows ID changes, and lets in a waiter whose cookie has gone out of grace since', async () => {
    const settings = { sess_rotation_grace: 0 };
    const [site, other] = [await open(settings), await open(settings)];
    const browser = await site.signIn();
    const holder = await browser.copy().begin(POST);
    const waiters = [queue(browser.copy(), POST), queue(browser.copy(other), POST)];
    await aMoment();
    for (const idle of [301, 0, 301, 0]) await (clock.advance(idle), browser.visit());
    waiters.push(queue(browser.copy(), POST));
    await aMoment();
    expect(waiters.filter(({ isInside }) => isInside)).to.deep.equal([]);
    await Promise.all([holder, ...waiters].map((request, i) => request.finish(addLine(i))));
    expect(await browser.get('cart')).to.have.members([0, 1, 2, 3]);
  });

  it("is left behind by an unlocked request's sess_regenerate()", async () => {
    const site = await open({ sess_lock_timeout: 1 });
    const browser = await site.signIn();
    const holder = await browser.copy().begin(POST);
    await browser.visit((session) => session.sess_regenerate());
    await browser.visit(set('a', 1), POST);
    await holder.finish(set('b', 1));
    expect(site.codes()).to.deep.equal(['SESSION_ENDED']);
  });

  it('is no reason for destroy() to wait, and keeps a lifetime', async () => {
    const site = await open({ sess_user_key: 'user' });
    const browser = await site.signIn();
    await browser.visit((session) => session.set_expiration(86400), POST);
    clock.advance(80_000);
    const holder = await browser.begin(POST);
    const next = queue(browser.copy(), POST);
    await aMoment();
    expect(await site.sessions.destroy(7)).to.equal(1);
    await holder.finish(set('a', 1));
    expect((await next.finish((session) => session.user)).result).to.equal(undefined);
    expect([site.codes(), site.rejections]).to.deep.equal([['SESSION_ENDED'], ['revoked']]);
  });

  for (const sess_max_size of [200, undefined]) {
    it(`fits a session that is full to the byte, of ${sess_max_size ?? 'the default size'}`, async () => {
      const site = await open({ sess_max_size });
      const browser = await site.signIn();
      let size = sess_max_size ?? 65535;
      while ((await browser.request(set('a', 'x'.repeat(size)), POST)).status !== 200) size--;
      expect(await browser.get('a', POST)).to.have.length(size);
    });
  }

  if (driver === OWN_STORE) return;

  it('costs a write one more trip, and a read two', async () => {
    const calls = [];
    const site = await open({
      sess_driver: watched(driver, (name, call) => (calls.push(name), call())),
    });
    const browser = await site.signIn();
    for (const route of [set('a', 1), () => {}]) {
      calls.length = 0;
      await browser.visit(route, POST);
      expect(calls).to.deep.equal(['read', 'replace', 'replace']);
    }
  });
});

describe('a lease that is lost while its route runs', () => {
  async function loseLease(settings) {
    const records = new Map();
    let isCutOff = false;
    const around = (_, call) => (isCutOff ? Promise.reject(new Error('no network')) : call());
    const common = { sess_lock: true, sess_lock_timeout: 1, ...settings };
    const site = await startSite({ ...common, sess_driver: ownStore(records, around) });
    const other = await startSite({ ...common, sess_driver: ownStore(records) });
    const browser = await site.signIn();
    const holder = await browser.copy().begin();
    isCutOff = true;
    clock.advance(10);
    await browser.visit(addLine(2), { site: other });
    isCutOff = false;
    return { site, browser, holder };
  }

  it('fails the save with a 503, and overwrites nothing', async () => {
    const { site, browser, holder } = await loseLease();
    expect((await holder.finish(addLine(1))).status).to.equal(503);
    expect(site.errors[0].message).to.include('lost');
    expect(await browser.get('cart')).to.deep.equal([2]);
  });

  it("fails the response after version 4's close() too", async () => {
    const { holder } = await loseLease({ ci_version: 4 });
    const route = async (session) => (session.set('a', 1), session.close(), aMoment());
    expect((await holder.finish(route)).status).to.equal(503);
  });

  it('does not fail a route that only reads, or a logout', async () => {
    for (const route of [() => {}, (session) => session.sess_destroy()]) {
      const { holder } = await loseLease();
      expect((await holder.finish(route)).status).to.equal(200);
    }
  });
});

describe('a lease whose write has failed', () => {
  for (const [step, number] of Object.entries({ 'taking it': 1, saving: 2 })) {
    for (const isStored of [false, true]) {
      it(`is not left behind: ${step}, ${isStored ? '' : 'not '}stored`, async () => {
        let writes = -Infinity;
        const around = async (name, call) => {
          if (name !== 'replace' || ++writes !== number) return call();
          if (isStored) await call();
          throw new Error('a fault');
        };
        const sess_driver = ownStore(new Map(), around);
        const site = await startSite({ sess_driver, sess_lock: true, sess_lock_timeout: 1 });
        const browser = await site.signIn();
        writes = 0;
        expect((await browser.request(set('a', 1))).status).to.equal(503);
        await browser.visit(set('b', 1));
      });
    }
  }
});

describe('a thousand requests that wait for one session', () => {
  it('ask the store no more often than one does', async () => {
    const records = new Map();
    let calls = 0;
    const counted = ownStore(records, (_, call) => (calls++, call()));
    const site = await startSite({ sess_lock: true, sess_driver: ownStore(records) });
    const other = await startSite({ sess_lock: true, sess_driver: counted });
    const browser = await site.signIn();
    const holder = await browser.begin();
    const count = (session) => session.set_userdata('n', session.userdata('n') + 1);
    const waiting = times(1000, () => browser.copy(other).visit(count));
    while (calls < 1000) await aMoment();
    await aMoment();
    expect(calls).to.be.below(1500);
    await holder.finish();
    await waiting;
    expect(await browser.get('n')).to.equal(1000);
  });
});

describeWith(['redis'], 'a store that restarts while a lock is held', () => {
  for (const format of [{}, { sess_format: 'ci3', sess_id_length: 32 }]) {
    it(`overwrites nothing, and serves later requests: ${format.sess_format ?? 'native'}`, async () => {
      const server = await startRedis();
      onCleanUp(() => server.kill());
      const settings = { ci_version: 3, sess_driver: 'redis', redis: server.url, sess_lock: true };
      const site = await startSite({ ...settings, ...format });
      const browser = await site.signIn();
      const holder = await browser.copy().begin();
      await server.kill();
      await server.revive();
      const next = browser.copy().visit(addLine(2));
      const { status } = await holder.finish(addLine(1));
      await next;
      expect(await browser.get('cart')).to.deep.equal(status === 200 ? [1, 2] : [2]);
    });
  }
});

for (const [from, to] of [
  [FILES, REDIS],
  [SIGNED, MARIADB],
  [sharedOn('files', 3), FILES],
  [FILES, sharedOn('redis', 3)],
]) {
  describeWith([...from.tools, ...to.tools], `sess_lock, ${from.title} to ${to.title}`, () => {
    it('keeps every line of the requests that move a session', async () => {
      const { before, during } = await prepareMove(from, to);
      const browser = await signInTo(startSite(before));
      const sites = await times(2, () => startSite({ ...during, sess_lock: true }));
      const copies = await times(12, (i) => browser.copy(sites[i % 2]));
      await times(12, (i) => copies[i].visit(addLine(i)));
      expect(await copies[0].get('cart')).to.have.members([...Array(12).keys()]);
    });

    if (from === SIGNED) return;

    it('does not move a session from under its holder', async () => {
      const { during, back } = await prepareMove(from, to);
      const [old, site] = await times(2, (i) =>
        startSite({ ...[back, during][i], sess_lock: true }),
      );
      const browser = await old.signIn();
      const holder = await browser.copy().begin();
      const next = queue(browser, { site });
      await aMoment();
      expect(next.isInside).to.equal(false);
      await Promise.all([holder.finish(addLine(1)), next.finish(addLine(2))]);
      expect(await browser.get('cart', { site })).to.deep.equal([1, 2]);
    });
  });
}
