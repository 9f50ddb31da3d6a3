import { inspect } from 'node:util';
import { expect } from 'chai';
import Koa from 'koa';
import { ciSession, CookieDriver } from 'koa-ci-session';
import { createSession, SessionOptions } from 'koa-session';
import supertest from 'supertest';
import { listen, middleware, thrown, warnings } from '../support/site.mjs';
import { forEachDriver, inEachVersion, REDIS, SIGNED } from '../support/stores.mjs';

forEachDriver("koa-session's members", inEachVersion([SIGNED]), (open) => {
  it('warns once that isNew is undefined', async () => {
    const [warned, site] = [warnings(), await open()];
    for (const browser of [site.browser(), await site.signIn()]) {
      expect(await browser.visit((session) => session.isNew)).to.equal(undefined);
    }
    expect(warned()).to.deep.equal(['SESSION_IS_NEW']);
    expect(warned('message')[0]).to.match(/lets everyone in.*has_userdata/);
  });

  it('warns once that maxAge is only an item, and stores it', async () => {
    const [warned, site] = [warnings(), await open()];
    for (const browser of [site.browser(), site.browser()]) {
      const { cookies } = await browser.request((session) => (session.maxAge = 1000));
      expect(cookies[0]).to.include('Max-Age=7200');
      expect(await browser.get('maxAge')).to.equal(1000);
    }
    expect(warned()).to.deep.equal(['SESSION_MAX_AGE']);
    expect(warned('message')[0]).to.match(/set_expiration\(\), which takes seconds/);
  });

  it('does not warn of items that have those names', async () => {
    const [warned, site] = [warnings(), await open()];
    for (const isNew of [true, false, null]) {
      const browser = await site.signIn({ isNew, maxAge: null });
      const seen = await browser.visit((session) => [session.isNew, (session.maxAge = 65)]);
      expect(seen).to.deep.equal([isNew, 65]);
    }
    expect(warned()).to.deep.equal([]);
  });

  it("does not warn of a subclass's fields and accessors", async () => {
    class WithFields extends CookieDriver {
      isNew;
      maxAge;
    }
    class WithAccessors extends CookieDriver {
      get isNew() {
        return undefined;
      }
      set maxAge(milliseconds) {
        this.set_expiration(milliseconds / 1000);
      }
    }
    const warned = warnings();
    for (const sess_driver of [WithFields, WithAccessors]) {
      const browser = (await open({ sess_driver })).browser();
      await browser.visit((session) => [session.isNew, (session.maxAge = 1000)]);
      expect(await browser.visit((session) => session.has_userdata('maxAge'))).to.equal(false);
    }
    expect(warned()).to.deep.equal([]);
  });

  it('does not warn of logging, copying, probing or the calls', async () => {
    const [warned, site] = [warnings(), await open()];
    const browser = await site.signIn();
    await browser.visit((session) => {
      inspect(session, { showHidden: true, getters: true });
      inspect(session, { showProxy: true });
      JSON.stringify([session, { ...session }, Object.entries(session)]);
      expect(['isNew' in session, Object.hasOwn(session, 'isNew')]).to.deep.equal([false, false]);
      expect([session.maxAge, session.get_userdata().isNew]).to.deep.equal([undefined, undefined]);
      session.userdata('isNew');
      session.maxAge = undefined;
      session.set_userdata('maxAge', 65);
    });
    expect(warned()).to.deep.equal([]);
  });
});

describe("koa-session's options", () => {
  const messageFor = (options) => thrown(() => middleware(options)).message;

  it('each get advice of their own', () => {
    const cookieOptions = ['domain', 'path', 'partitioned', 'priority', 'expires', 'secureProxy'];
    for (const name of [...Object.keys(SessionOptions.shape), 'maxage', ...cookieOptions]) {
      expect(messageFor({ [name]: true })).to.include(
        `"${name}" is not a session setting, but koa-session's.`,
      );
    }
  });

  it('are all named in one error, with our settings and units, and without their values', () => {
    const options = { key: 'a-secret', maxAge: 86400000, rolling: true, store: {} };
    const { code, message } = thrown(() => ciSession(options, new Koa()));
    expect(code).to.equal('SESSION_CONFIG');
    const [key, maxAge, rolling, store] = message.split('\n');
    expect(key).to.match(/^"key".*sess_cookie_name/);
    expect(maxAge).to.match(/^"maxAge".*sess_expiration, which is in seconds and not milliseconds/);
    expect(rolling).to.match(/^"rolling".*sess_time_to_update/);
    expect(store).to.match(/^"store".*sess_driver/);
    expect(message).to.not.include('a-secret');
  });

  it('are explained in sess_previous too', () => {
    expect(messageFor({ sess_previous: { key: 'koa.sess' } })).to.match(
      /^In sess_previous: "key".*sess_cookie_name/,
    );
  });

  it('have the app refused in first place, and ignored in second', async () => {
    const app = new Koa();
    for (const args of [[app], [app, { maxAge: 1 }]]) {
      expect(thrown(() => ciSession(...args)).message).to.match(/encryption_key.*app\.keys/);
    }
    const sessions = ciSession({ config_file: false, encryption_key: 'k'.repeat(32) }, app);
    app.use(sessions).use((ctx) => (ctx.body = `${ctx.session.user}`));
    const cookie = await sessions.issue({ user: 7 });
    await supertest((await listen(app)).url)
      .get('/')
      .set({ cookie })
      .expect('7');
  });
});

forEachDriver('a login that koa-session made', [SIGNED, REDIS], (open) => {
  it('does not survive, even with the same cookie name and secret', async () => {
    const secret = 's'.repeat(32);
    const records = new Map();
    const store = {
      get: async (id) => records.get(id),
      set: async (id, items) => void records.set(id, items),
      destroy: async (id) => void records.delete(id),
    };
    for (const options of [{}, { store }]) {
      const app = new Koa({ keys: [secret] });
      app.use(createSession(options, app)).use((ctx) => (ctx.body = `${(ctx.session.user = 7)}`));
      const { headers } = await supertest((await listen(app)).url).get('/');
      const cookie = headers['set-cookie'].map((line) => line.split(';')[0]).join('; ');
      for (const sess_cookie_name of ['ci_session', 'koa.sess']) {
        const site = await open({ sess_cookie_name, encryption_key: secret });
        const browser = site.browser(cookie);
        expect(await browser.visit((session) => ({ ...session }))).to.deep.equal({});
        await browser.visit((session) => (session.user = 8));
        expect(await browser.get('user')).to.equal(8);
        expect(site.errors).to.deep.equal([]);
      }
    }
  });
});
