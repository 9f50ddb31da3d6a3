import { once } from 'node:events';
import { expect } from 'chai';
import Koa from 'koa';
import mount from 'koa-mount';
import { createSession } from 'koa-session';
import websockify from 'koa-websocket';
import supertest from 'supertest';
import { WebSocket } from 'ws';
import { listen, middleware, onCleanUp, thrown } from '../support/site.mjs';
import { DRIVERS, forEachDriver } from '../support/stores.mjs';

forEachDriver('beside other middleware', DRIVERS, (open) => {
  it("gives the outer app's session back after koa-mount, a throw or a fall-through", async () => {
    const { sessions, storage } = await open();
    const admins = middleware({ ...storage.settings, sess_cookie_name: 'admin' });
    const seen = [];
    const look = (ctx) => seen.push(ctx.session.userdata('who'));
    const inner = new Koa().use(admins).use((ctx, next) => {
      look(ctx);
      if (ctx.path === '/throw') ctx.throw(403);
      if (ctx.path === '/on') return next();
    });
    const app = new Koa()
      .use(sessions)
      .use((ctx, next) => next().finally(() => look(ctx)))
      .use(mount('/admin', inner))
      .use(look);
    const cookie = `${await sessions.issue({ who: 'user' })}; ${await admins.issue({ who: 'admin' })}`;
    const { url } = await listen(app);
    for (const path of ['', '/throw', '/on'])
      await supertest(url).get(`/admin${path}`).set({ cookie });
    expect(seen.join()).to.equal('admin,user,admin,user,admin,user,user');
  });

  it('gives a context with no response the read-only session', async () => {
    const { sessions } = await open();
    const app = websockify(new Koa());
    app.ws.use(sessions).use(({ session, websocket }) => {
      const { code } = thrown(() => session.set_userdata('a', 1));
      websocket.send(`${session.userdata('user')} ${code}`);
    });
    const { url } = await listen(app);
    for (const [cookie, user] of [
      [await sessions.issue({ user: 7 }), 7],
      ['', false],
    ]) {
      const client = new WebSocket(url, { headers: { cookie } });
      onCleanUp(() => client.terminate());
      expect(String((await once(client, 'message'))[0])).to.equal(`${user} SESSION_READ_ONLY`);
    }
  });

  it('refuses to share ctx.session with koa-session, in either order', async () => {
    const { sessions } = await open();
    for (const order of ['slice', 'toReversed']) {
      const app = new Koa({ keys: ['for tests'] });
      for (const step of [sessions, createSession({}, app)][order]()) app.use(step);
      const failed = once(app, 'error');
      await supertest((await listen(app)).url)
        .get('/')
        .expect(500);
      const [{ code, message }] = await failed;
      expect([code, message.includes('koa-session')]).to.deep.equal(['SESSION_CONFIG', true]);
    }
  });
});
