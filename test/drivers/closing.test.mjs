import { once } from 'node:events';
import http2 from 'node:http2';
import { PassThrough, Readable } from 'node:stream';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { expect } from 'chai';
import { SHARED } from '../support/shared-stores.mjs';
import { gate, onCleanUp } from '../support/site.mjs';
import { FILES, forEachDriver, SERVERS } from '../support/stores.mjs';

const ROUTES = {
  'a route that has sent its headers': async (ctx, later) => (ctx.flushHeaders(), await later()),
  'a route that goes on in a callback'(ctx, later) {
    ctx.respond = false;
    ctx.flushHeaders();
    later().then(() => ctx.res.end('ok'));
  },
  'a body that is still streaming'(ctx, later) {
    async function* body() {
      yield 'o';
      await later();
      yield 'k';
    }
    ctx.body = Readable.from(body());
  },
};

forEachDriver('close()', [...SERVERS, ...SHARED], (open) => {
  for (const [what, route] of Object.entries(ROUTES)) {
    it(`waits for the write of ${what}`, async () => {
      const site = await open();
      const browser = await site.signIn();
      const [running, released] = [gate(), gate()];
      const response = browser.request((session, ctx) =>
        route(ctx, async () => (running.open(), await released, session.set_userdata('late', 1))),
      );
      await running;
      const closing = site.sessions.close();
      for (let turn = 0; turn < 5; turn++) await nextTurn();
      released.open();
      await Promise.all([closing, response]);
      expect([site.errors, await browser.get('late', { site: await open() })]).to.deep.equal([
        [],
        1,
      ]);
    });
  }

  it('gives up on a stream that never ends', async () => {
    const site = await open({ sess_store_timeout: 0.3 });
    const [stream, running] = [new PassThrough(), gate()];
    const response = site.browser().request((_, ctx) => running.open((ctx.body = stream)));
    await running;
    await site.sessions.close();
    stream.end();
    expect((await response).status).to.equal(200);
  });
});

forEachDriver('close() under HTTP/2', [FILES], (open) => {
  for (const method of ['GET', 'HEAD']) {
    it(`does not wait for a ${method} whose stream was aborted`, async function () {
      // A close() that waited would outlast this test's own time limit.
      const site = await open({ sess_store_timeout: 3600 });
      this.timeout(10_000);
      const server = http2.createServer(site.app.callback()).listen(0, '127.0.0.1');
      await once(server, 'listening');
      const client = http2.connect(`http://127.0.0.1:${server.address().port}`);
      onCleanUp(() => (client.destroy(), server.close()));
      const running = gate();
      site.routes.push((ctx) => (running.open(), once(ctx.res.stream, 'close')));
      const stream = client.request({ ':method': method, 'x-route': '0' }).on('error', () => {});
      await running;
      stream.close(http2.constants.NGHTTP2_CANCEL);
      await site.sessions.close();
      expect(await site.storage.ids()).to.have.length(1);
    });
  }
});
