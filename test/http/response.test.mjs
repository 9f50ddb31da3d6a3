import { once } from 'node:events';
import { expect } from 'chai';
import Koa2 from 'koa2';
import { SessionError } from 'koa-ci-session';
import { clock } from '../support/clock.mjs';
import { rejection, signInTo } from '../support/site.mjs';
import {
  COOKIES,
  DRIVERS,
  forEachDriver,
  MARIADB,
  MYISAM,
  POSTGRES,
  REDIS,
  SIGNED,
} from '../support/stores.mjs';

const login = (session) => (session.sess_regenerate(), session.set_userdata('user', 8));

forEachDriver('Set-Cookie', DRIVERS, (open) => {
  it('is absent while the cookie is unchanged', async () => {
    const browser = await signInTo(open(), { cart: [1] });
    const same = (session) => (session.set_userdata('cart', [1]), session.unset_userdata('none'));
    expect((await browser.request()).cookies).to.deep.equal([]);
    expect((await browser.request(same)).cookies).to.deep.equal([]);
  });

  it('appears once, beside other cookies', async () => {
    const site = await open();
    const { headers } = await site.browser().request(async (session, ctx) => {
      ctx.cookies.set('a', '1');
      await session.sess_write();
      login(session);
      ctx.cookies.set('b', '2');
    });
    expect(headers['set-cookie'].map((line) => line.split('=')[0])).to.deep.equal([
      'a',
      'b',
      'ci_session',
    ]);
  });

  for (const [version, App] of [[3], [2, Koa2]]) {
    it(`survives errors on Koa ${version}`, async () => {
      const before = async (ctx, next) => (await next(), ctx.path === '/late' && ctx.throw(418));
      const site = await open({}, { App, before });
      for (const [status, path, fail] of [
        [403, '/', (ctx) => ctx.throw(403)],
        [500, '/', () => Promise.reject('not even an Error')],
        [418, '/late', () => {}],
      ]) {
        const browser = await site.signIn();
        const response = await browser.request((s, ctx) => (login(s), fail(ctx)), { path });
        expect(response.status).to.equal(status);
        expect(await browser.get('user')).to.equal(8);
      }
    });
  }

  const senders = {
    'res.end()': (res) => res.end('mine'),
    'writeHead() with a cookie of its own': (res) =>
      res.writeHead(200, { 'Set-Cookie': 'a=1' }).end('mine'),
    'res.write()': (res) => (res.write('mi'), res.end('ne')),
  };
  for (const [how, send] of Object.entries(senders)) {
    it(`goes out when the route uses ${how}, before or after it returns`, async () => {
      const site = await open();
      for (const when of [(action) => action(), setImmediate]) {
        for (const browser of [site.browser(), await site.signIn()]) {
          const response = await browser.request((session, ctx) => {
            ctx.respond = false;
            ctx.remove('Content-Length');
            when(() => (login(session), send(ctx.res)));
          });
          expect(response).to.include({ status: 200, text: 'mine' });
          expect(await browser.get('user')).to.equal(8);
        }
      }
      expect(site.errors).to.deep.equal([]);
    });
  }

  it('leaves the answer to a route that ends the response without telling Koa', async () => {
    const site = await open();
    const response = await site.browser().request((session, ctx) => {
      ctx.remove('Content-Length');
      login(session);
      ctx.res.end('mine');
    });
    expect([response.text, response.cookies.length]).to.deep.equal(['mine', 1]);
  });

  it('carries a change by middleware that stands before ours', async () => {
    const before = async (ctx, next) => (await next(), ctx.path === '/in' && login(ctx.session));
    const browser = (await open({}, { before })).browser();
    await browser.visit(undefined, { path: '/in' });
    expect(await browser.get('user')).to.equal(8);
  });

  it('reports a new ID that comes after the headers, and keeps the session as it was', async () => {
    const site = await open();
    const browser = await site.signIn();
    await browser.visit((session, ctx) => (ctx.flushHeaders(), login(session)));
    expect(site.codes()).to.deep.equal(['SESSION_HEADERS_SENT']);
    expect(await browser.get('user')).to.equal(7);
  });

  it('opens the session once when the middleware is mounted twice', async () => {
    const site = await open();
    const browser = site.browser();
    await browser.visit((s, ctx) =>
      site.sessions(ctx, async () => expect(ctx.session).to.equal(s)),
    );
    expect(browser.cookie).to.match(/^ci_session=v1/);
  });
});

forEachDriver('cookie attributes', [SIGNED], (open) => {
  const attributes = async (settings, headers) => {
    const site = await open(settings);
    const { cookies } = await site.browser().request(undefined, { headers });
    return cookies[0].replace(/=[^;]*/, '');
  };

  it('follow the settings', async () => {
    expect(await attributes()).to.equal('ci_session; Path=/; Max-Age=7200; HttpOnly; SameSite=Lax');
    expect(await attributes({ sess_expiration: 0 })).to.include('Max-Age=63072000;');
    expect(
      await attributes({
        cookie_prefix: 'shop_',
        cookie_path: '/shop',
        cookie_domain: '.example.com',
        cookie_httponly: 'false',
        cookie_samesite: 'strict',
        sess_expire_on_close: '1',
      }),
    ).to.equal('shop_ci_session; Path=/shop; Domain=.example.com; SameSite=Strict');
  });

  it('include Secure as asked, or as browsers require', async () => {
    const https = { 'X-Forwarded-Proto': 'https' };
    expect(await attributes({}, https)).to.include('Secure');
    expect(await attributes({ cookie_secure: false }, https)).to.not.include('Secure');
    for (const settings of [
      { cookie_secure: true },
      { cookie_samesite: 'None' },
      { cookie_prefix: '__Host-' },
    ]) {
      expect(await attributes(settings)).to.include('; Secure');
    }
  });
});

forEachDriver('a change after the headers', COOKIES, (open) => {
  for (const [what, change] of Object.entries({
    write: (session) => session.set_userdata('user', 8),
    logout: (session) => session.sess_destroy(),
  })) {
    it(`is reported when it is a ${what}, even once the response has ended`, async () => {
      const site = await open();
      const browser = await site.signIn();
      const session = await browser.visit((session) => session);
      const reported = once(site.app, 'error');
      change(session);
      expect((await reported)[0].code).to.equal('SESSION_HEADERS_SENT');
    });
  }
});

forEachDriver('a change after the headers', [MARIADB, POSTGRES, REDIS], (open) => {
  it('is saved while the route streams', async () => {
    const site = await open();
    const browser = await site.signIn();
    clock.advance(301);
    await browser.visit((session, ctx) => (ctx.flushHeaders(), session.set_userdata('seen', 1)));
    expect(await browser.get()).to.include({ user: 7, seen: 1 });
    expect(site.errors).to.deep.equal([]);
  });
});

forEachDriver('too much data', [...DRIVERS, MYISAM], (open, driver) => {
  const inCookie = COOKIES.includes(driver);
  const code = inCookie ? 'SESSION_COOKIE_TOO_LARGE' : 'SESSION_RECORD_TOO_LARGE';
  const overfill = (session) => session.set_userdata({ user: 8, cart: 'secret'.repeat(12000) });

  it('is a 500 that gives the size, the largest keys and the way out', async () => {
    const site = await open();
    const browser = await site.signIn();
    clock.advance(301);
    expect((await browser.request(overfill)).status).to.equal(500);
    const [error, ...others] = site.errors;
    expect(others).to.deep.equal([]);
    expect(error).to.be.instanceOf(SessionError).and.include({ code });
    expect(error.message)
      .to.match(/\d\d,\d{3} bytes.*cart \(72,002\), user \(1\)\. Store less, or/)
      .and.not.include('secret');
    expect(await browser.get())
      .to.include({ user: 7 })
      .and.not.have.property('cart');
  });

  it('is a 500 when the route ends the response itself', async () => {
    const site = await open();
    const response = await site.browser().request((session, ctx) => {
      ctx.respond = false;
      overfill(session);
      ctx.res.end('ok');
    });
    expect(response).to.include({ status: 500, text: 'Internal Server Error' });
    expect(site.codes()).to.deep.equal([code]);
  });

  it('can be caught with sess_write(), and put right', async () => {
    const site = await open();
    const browser = await site.signIn();
    const tryWrite = async (session) => (
      overfill(session),
      (await rejection(session.sess_write())).code
    );
    expect(await browser.visit(tryWrite)).to.equal(code);
    expect(await browser.get('user')).to.equal(7);
    await browser.visit(
      async (session) => (await tryWrite(session), session.unset_userdata('cart')),
    );
    expect(await browser.get('user')).to.equal(8);
    expect(site.errors).to.deep.equal([]);
  });

  it("does not hide the route's own error, or undo a logout", async () => {
    const site = await open();
    const browser = await site.signIn();
    const response = await browser.request(
      (s, ctx) => (s.sess_destroy(), overfill(s), ctx.throw(403)),
    );
    expect(response.status).to.equal(403);
    expect(site.codes()).to.include(code);
    expect(browser.cookie).to.equal(undefined);
  });

  it('lets a session that is full to the byte live on', async () => {
    const site = await open();
    const browser = await site.signIn();
    let [fits, tooMuch] = [0, 70000];
    while (tooMuch - fits > 1) {
      const size = (fits + tooMuch) >> 1;
      const { status } = await browser.request((s) => s.set_userdata('pad', 'x'.repeat(size)));
      if (status === 200) fits = size;
      else tooMuch = size;
    }
    if (inCookie) expect(browser.cookie.length).to.be.within(4095, 4096);
    else expect(fits).to.be.within(65400, 65535);
    const sealed = await open({ sess_encrypt_cookie: true });
    for (const options of [{}, {}, { site: sealed }]) {
      clock.advance(301);
      expect(await browser.get('pad', options)).to.have.length(fits);
    }
  });
});
