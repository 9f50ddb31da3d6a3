import { expect } from 'chai';
import { CI_Session, CookieDriver } from 'koa-ci-session';
import { signInTo, thrown } from '../support/site.mjs';
import {
  CI22_COOKIE,
  CI22_DATABASE,
  DRIVERS,
  forEachDriver,
  inEachVersion,
  SIGNED,
} from '../support/stores.mjs';

forEachDriver('items as properties', inEachVersion(DRIVERS), (open) => {
  it('are read, assigned, deleted and listed', async () => {
    const browser = await signInTo(open(), { a: 1, b: 2, c: 3 });
    await browser.visit((session) => {
      session.d = null;
      session.c = undefined;
      delete session.b;
    });
    await browser.visit((session) => {
      expect([session.a, session.b, 'a' in session, 'b' in session]).to.deep.equal([
        1,
        undefined,
        true,
        false,
      ]);
      for (const all of [
        { ...session },
        JSON.parse(JSON.stringify(session)),
        { ...session.get_userdata() },
      ]) {
        expect(all).to.deep.equal({ a: 1, d: null });
      }
      expect(session.session_id).to.match(/^[0-9a-f]{32}$/);
      expect(session).to.be.instanceOf(CI_Session);
    });
  });

  it('are live at any depth, and each style sees the other', async () => {
    const browser = (await open()).browser();
    await browser.visit(async (session) => {
      const cart = (session.cart ??= [{ n: 1 }]);
      cart[0].n++;
      expect(session.userdata('cart')).to.deep.equal([{ n: 2 }]);
      session.userdata('cart').push('a copy');
      await session.save();
      session.update_userdata('cart', (lines) => [...lines, 'updated']);
      cart.push('late');
    });
    await browser.visit((session) => {
      expect(session.cart).to.deep.equal([{ n: 2 }, 'updated', 'late']);
      const old = session.cart;
      session.set_userdata('cart', ['new']);
      old.push('let go');
      session.get_userdata().cart.push('live');
    });
    expect(await browser.get('cart')).to.deep.equal(['new', 'live']);
  });

  it('are saved when the route ends the response itself', async () => {
    const browser = await signInTo(open(), { cart: [] });
    await browser.visit((session, ctx) => {
      ctx.respond = false;
      setImmediate(() => (session.cart.push(1), ctx.res.end('ok')));
    });
    expect(await browser.get('cart')).to.deep.equal([1]);
  });

  it('write only what has changed', async () => {
    const site = await open();
    const browser = await site.signIn({ cart: [1], name: 'a' });
    const slow = await browser.begin();
    await browser.visit((session) => (session.cart.push(2), (session.name = 'b')));
    const { cookies } = await slow.finish((session) => ((session.name = 'a'), session.cart[0]));
    expect(cookies).to.deep.equal([]);
    expect(await browser.get()).to.deep.include({ cart: [1, 2], name: 'b' });
  });

  it('name the path of what cannot be stored, and leave the session as it was', async () => {
    const site = await open();
    const browser = await site.signIn({ cart: { lines: [{}] } });
    const spoil = (session) => ((session.other = 1), (session.cart.lines[0].total = () => 1));
    expect((await browser.request(spoil)).status).to.equal(500);
    expect(site.errors).to.have.length(1);
    expect(site.errors[0].message).to.include('cart.lines[0].total holds a function');
    expect(await browser.visit((session) => Object.keys(session))).to.deep.equal(['cart']);
    await browser.visit(async (session) => {
      spoil(session);
      expect(await new Promise((resolve) => session.save(resolve))).to.be.instanceOf(TypeError);
      session.cart.lines[0].total = 5;
    });
    expect(await browser.get()).to.deep.include({ other: 1, cart: { lines: [{ total: 5 }] } });
    await browser.visit((session) => (spoil(session), session.sess_destroy()));
    expect(browser.cookie).to.equal(undefined);
  });

  it("never take a method's place, or reach a prototype", async () => {
    const names = ['userdata', 'then', 'toJSON', 'constructor', '__proto__', 'save'];
    const browser = await signInTo(
      open(),
      Object.fromEntries(names.map((name) => [name, { admin: true }])),
    );
    await browser.visit(async (session) => {
      for (const name of names) {
        expect(session.userdata(name)).to.deep.equal({ admin: true });
        expect(session.get_userdata()[name]).to.deep.equal({ admin: true });
        expect(thrown(() => (session[name] = {})).message).to.include('set_userdata');
      }
      expect([session.admin, session.then, JSON.stringify(session), {}.admin]).to.deep.equal([
        undefined,
        undefined,
        '{}',
        undefined,
      ]);
      expect(await session).to.equal(session);
    });
  });

  it('are read-only in a session from read()', async () => {
    const { sessions } = await open();
    const session = await sessions.read({
      headers: { cookie: await sessions.issue({ cart: [[1]] }) },
    });
    expect({ ...session }).to.deep.equal({ cart: [[1]] });
    expect(thrown(() => (session.a = 1)).code).to.equal('SESSION_READ_ONLY');
    expect(thrown(() => delete session.cart).code).to.equal('SESSION_READ_ONLY');
    expect(() => session.cart[0].push(2)).to.throw(TypeError);
  });
});

forEachDriver('an empty array from PHP', [CI22_COOKIE, CI22_DATABASE], (open) => {
  it('takes names and numbers as keys', async () => {
    const browser = await signInTo(open(), { passport: {}, cart: [] });
    await browser.visit((session) => ((session.passport.user = 7), (session.cart[42] = 1)));
    expect(await browser.get()).to.deep.include({ passport: { user: 7 }, cart: { 42: 1 } });
  });
});

forEachDriver("a subclass's members", inEachVersion([SIGNED]), (open) => {
  it('come before the newer calls and the items, private fields too', async () => {
    class MySession extends CookieDriver {
      #reads = 0;
      push = 'a field';
      constructor(...args) {
        super(...args);
        this.regenerate = 'another field';
      }
      get session_id() {
        return this.#count();
      }
      save = () => 'mine';
      get(key) {
        return `mine ${super.get?.(key) ?? this.userdata(key)}`;
      }
      #count() {
        return ++this.#reads;
      }
    }
    const browser = await signInTo(open({ sess_driver: MySession }), { user: 7, push: 1 });
    await browser.visit((session) => {
      session.push += '!';
      session.sess_regenerate();
      expect([
        session.push,
        session.regenerate,
        session.save(),
        session.get('user'),
        session.session_id,
        session.session_id,
      ]).to.deep.equal(['a field!', 'another field', 'mine', 'mine 7', 1, 2]);
      expect(session.userdata('push')).to.equal(1);
    });
  });
});
