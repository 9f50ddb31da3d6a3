// sess_lock: the guarantees that hold on every store, in the native format and in PHP's.
import { once } from 'node:events';
import http from 'node:http';
import { PassThrough } from 'node:stream';
import { expect } from 'chai';
import { clock } from '../support/clock.mjs';
import { addLine, ALL_LOCKS, aMoment, queue } from '../support/locks.mjs';
import { gate, set, times } from '../support/site.mjs';
import { forEachDriver } from '../support/stores.mjs';

const POST = { method: 'post' };
const logIn = (session) => (session.sess_regenerate(), session.set_userdata('user', 8));

forEachDriver('sess_lock', ALL_LOCKS, (openPlain) => {
  const open = (settings) => openPlain({ sess_lock: true, ...settings });

  /** Two sites, and a signed-in browser on each. The second site gives up on a lock quickly. */
  async function openTwo(settings) {
    const [site, other] = [await open(settings), await open({ ...settings, sess_lock_timeout: 1 })];
    const browser = await site.signIn();
    return { site, other, browser, rival: browser.copy(other) };
  }

  it('keeps every line of parallel requests on two processes', async () => {
    const sites = [await open(), await open()];
    const browser = await sites[0].signIn();
    await times(20, (i) => browser.copy(sites[i % 2]).visit(addLine(i)));
    expect(await browser.get('cart')).to.have.members([...Array(20).keys()]);
    expect([...sites[0].errors, ...sites[1].errors]).to.deep.equal([]);
  });

  it('lets the next request in only after the save, and serves other users meanwhile', async () => {
    const { other, browser, rival } = await openTwo();
    const holder = await browser.begin();
    const next = queue(rival);
    const stranger = await other.signIn({ user: 8 });
    await aMoment();
    expect([next.isInside, await stranger.get('user')]).to.deep.equal([false, 8]);
    await holder.finish(set('a', 1));
    expect((await next.finish((session) => session.userdata('a'))).result).to.equal(1);
  });

  const EXITS = {
    'only reads': () => {},
    throws: (session) => (session.set_userdata('a', 1), Promise.reject(new Error('a fault'))),
    'stores too much': set('a', 'x'.repeat(70_000)),
    'saves twice': async (session) => {
      for (const key of ['a', 'b']) await (session.set_userdata(key, 1), session.sess_write());
    },
    'signs in': logIn,
    'signs in, saves and goes on': async (session) => {
      logIn(session);
      await session.sess_write();
      session.set_userdata('a', 1);
    },
    'signs out and stores a message': (session) => {
      session.sess_destroy();
      session.set_flashdata('notice', 'Goodbye');
    },
    'sends its own response': (session, ctx) => {
      ctx.respond = false;
      session.set_userdata('a', 1);
      ctx.res.end('ok');
    },
  };
  for (const [how, route] of Object.entries(EXITS)) {
    it(`is freed by a route that ${how}`, async () => {
      const { site, other, browser } = await openTwo();
      await browser.request(route);
      expect((await browser.request(set('z', 1), { site: other })).status).to.equal(200);
      expect(await site.storage.ids()).to.have.length(1);
    });
  }

  it('is not held by a stream that outlives its route, whose later write is saved', async () => {
    const { browser, rival } = await openTwo();
    const [stream, running] = [new PassThrough(), gate()];
    const response = browser.request(
      (session, ctx) => (running.open(session), (ctx.body = stream)),
    );
    const session = await running;
    await rival.visit(set('a', 1));
    session.set_userdata('b', 2);
    stream.end('ok');
    await response;
    expect(await browser.get()).to.include({ a: 1, b: 2 });
  });

  for (const isAwaited of [true, false]) {
    it(`is freed by version 4's close(), ${isAwaited ? '' : 'not '}awaited`, async () => {
      const { browser, rival } = await openTwo({ ci_version: 4 });
      const [closed, released] = [gate(), gate()];
      const response = browser.request(async (session) => {
        session.set('a', 1);
        closed.open(session.close());
        if (isAwaited) await closed;
        await released;
        session.set('c', 3);
      });
      await closed;
      await rival.visit((session) => session.set('b', session.get('a') + 1));
      released.open();
      await response;
      expect(await browser.get()).to.include({ a: 1, b: 2, c: 3 });
    });
  }

  for (const [title, route] of Object.entries({
    'signs out': (session) => session.sess_destroy(),
    'signs in': logIn,
  })) {
    it(`gives a waiter no session if the holder ${title}`, async () => {
      const { site, other, browser, rival } = await openTwo();
      const copy = browser.copy();
      const holder = await browser.begin();
      const waiters = [queue(rival), queue(copy)];
      await aMoment();
      await holder.finish(route);
      for (const { finish } of waiters) {
        expect((await finish((session) => session.userdata('user'))).result).to.equal(null);
      }
      expect([site.rejections, other.rejections]).to.deep.equal([['unknown_id'], ['unknown_id']]);
    });
  }

  it('holds the new ID too, if a login sends its cookie and goes on', async () => {
    const { site, browser } = await openTwo();
    const [sent, released] = [gate(), gate()];
    const response = browser.request(async (session, ctx) => {
      logIn(session);
      await session.sess_write();
      ctx.flushHeaders();
      sent.open(ctx.response.get('Set-Cookie')[0].split(';')[0]);
      await addLine(1, () => released)(session);
    });
    const next = site.browser(await sent).visit(addLine(2));
    await aMoment().then(released.open);
    await Promise.all([response, next]);
    expect(await browser.get('cart')).to.deep.equal([1, 2]);
  });

  it('gives a 503 after sess_lock_timeout, and leaves the holder alone', async () => {
    const site = await open({ sess_lock_timeout: 0.2 });
    const other = await open({ sess_lock_timeout: 0.2 });
    const browser = await site.signIn();
    const holder = await browser.copy().begin();
    const responses = await times(2, (i) =>
      browser.request(set('b', 1), { site: [site, other][i] }),
    );
    for (const { status, cookies } of responses) expect([status, cookies]).to.deep.equal([503, []]);
    expect(other.errors[0].message).to.include('sess_lock_timeout');
    expect((await holder.finish(set('a', 1))).status).to.equal(200);
    expect(await browser.get()).to.deep.equal({ user: 7, a: 1 });
  });

  it('does not run the route of a browser that has gone away', async () => {
    const { site, other, browser } = await openTwo();
    const holder = await browser.begin();
    let runs = 0;
    const requests = [site, other].map(({ routes, server }) => {
      const headers = { Cookie: browser.cookie, 'X-Route': routes.push(() => runs++) - 1 };
      return http.get(server.url, { headers }).on('error', () => {});
    });
    await Promise.all([site, other].map(({ server }) => once(server, 'request')));
    await aMoment();
    for (const request of requests) request.destroy();
    await aMoment();
    await holder.finish();
    await Promise.all([site.sessions.close(), other.sessions.close()]);
    expect([runs, site.errors, other.errors]).to.deep.equal([0, [], []]);
  });

  it('leaves nothing in the store for a cookie that opens no session', async () => {
    const site = await open({ sess_lazy_create: true });
    const browser = await site.signIn();
    await browser.copy().visit((session) => session.sess_destroy());
    const requests = await times(3, () => browser.copy().begin());
    expect(await site.storage.ids()).to.deep.equal([]);
    await times(3, (i) => requests[i].finish());
    expect(await site.storage.ids()).to.deep.equal([]);
  });

  it('is taken only by the requests that a function picks', async () => {
    const { browser, rival } = await openTwo({ sess_lock: (ctx) => ctx.method === 'POST' });
    const unlocked = await browser.begin();
    await rival.visit(set('a', 1), POST);
    await unlocked.finish();
    const holder = await browser.begin(POST);
    const next = queue(rival, POST);
    await aMoment();
    expect(next.isInside).to.equal(false);
    await Promise.all([holder.finish(), next.finish()]);
  });

  it('is held for hundreds of sessions at once', async () => {
    const site = await open();
    const cookies = await times(200, (i) => site.sessions.issue({ user: i }));
    const requests = await times(200, (i) => site.browser(cookies[i]).begin());
    const responses = await times(200, (i) => requests[i].finish(set('a', i)));
    expect(responses.filter(({ status }) => status !== 200)).to.deep.equal([]);
  });

  it("is gone after the middleware's close(), which waits for the holder and the waiter", async () => {
    const { site, browser, rival } = await openTwo();
    const holder = await browser.copy().begin();
    const next = browser.copy().visit(addLine(2));
    await once(site.server, 'request');
    const closing = site.sessions.close();
    await Promise.all([holder.finish(addLine(1)), next, closing]);
    expect(await rival.get('cart')).to.deep.equal([1, 2]);
  });

  it('uses up flashdata once, although the requests were sent together', async () => {
    const site = await open();
    const browser = await site.signIn();
    await browser.visit((session) => session.set_flashdata('notice', 'Saved'));
    const seen = await times(5, () =>
      browser.copy().visit((session) => session.flashdata('notice')),
    );
    expect(seen.filter(Boolean)).to.deep.equal(['Saved']);
  });

  it('keeps its holder alone however far the clock moves', async () => {
    const [site, other] = [await open(), await open()];
    const browser = await site.signIn();
    const holder = await browser.copy().begin();
    clock.advance(301);
    const next = queue(browser, { site: other });
    await aMoment();
    expect(next.isInside).to.equal(false);
    await holder.finish(addLine(1));
    await next.finish(addLine(2));
    expect(await browser.get('cart')).to.deep.equal([1, 2]);
  });
});
