import { bodyParser } from '@koa/bodyparser';
import { expect } from 'chai';
import fc from 'fast-check';
import Koa from 'koa';
import KoaCsrf from 'koa-csrf';
import { ciCsrf } from 'koa-ci-session/csrf';
import supertest from 'supertest';
import { SHARED } from '../support/shared-stores.mjs';
import { listen, middleware, rejection, thrown } from '../support/site.mjs';
import { DRIVERS, FILES, forEachDriver, inEachVersion, SIGNED } from '../support/stores.mjs';

const SECRET = '00112233445566778899aabbccddeeff';
/** SECRET with every bit flipped, and then the mask that flips them back. */
const MASKED = `ffeeddccbbaa99887766554433221100${'f'.repeat(32)}`;
const WITH_SECRET = { Cookie: `csrf_cookie_name=${SECRET}` };
const IN_COOKIE = { csrfProtection: 'cookie' };
const IN_SESSION = { csrfProtection: 'session' };

const ROUTES = {
  '/form': (ctx) => (ctx.body = ctx.state.csrf),
  '/login': (ctx) => {
    ctx.session.sess_regenerate();
    ctx.session.set_userdata('user', 7);
  },
  '/item': (ctx) => (ctx.body = { secret: ctx.session.userdata('csrf_test_name') }),
  '/plant': (ctx) => ctx.session.set_userdata('csrf_test_name', ctx.query.secret),
  '/fail': (ctx) => ctx.throw(422, ctx.state.csrf.token),
  '/late': (ctx) => (ctx.flushHeaders(), ctx.res.end(ctx.state.csrf.token)),
};

async function serve(options, settings, before = [middleware(settings), bodyParser()]) {
  const [app, errors] = [new Koa({ proxy: true }), []];
  app.on('error', (error, ctx) => (errors.push(error), ctx.headerSent && ctx.res.destroy()));
  for (const step of before) app.use(step);
  app.use(ciCsrf(options)).use((ctx) => {
    ctx.body = 'ok';
    ROUTES[ctx.path]?.(ctx);
  });
  const { url } = await listen(app);
  const browser = supertest.agent(url);
  return {
    errors,
    browser,
    stranger: supertest(url),
    token: async () => (await browser.get('/form').expect(200)).body.token,
    post: (token, path = '/') => browser.post(path).send({ csrf_test_name: token }),
  };
}

const csrfCookie = ({ headers }) => headers['set-cookie']?.find((line) => /csrf/.test(line));

const EVERY_DRIVER = [...DRIVERS, ...inEachVersion([SIGNED, FILES]).slice(2), ...SHARED];

forEachDriver('ciCsrf()', EVERY_DRIVER, (open) => {
  const serveOn = async (options) =>
    serve(options, undefined, [(await open({ sess_lazy_create: true })).sessions, bodyParser()]);

  for (const options of [IN_SESSION, IN_COOKIE]) {
    it(`takes its own visitor's token alone, from the ${options.csrfProtection}`, async () => {
      const site = await serveOn(options);
      const token = await site.token();
      expect(await site.token()).to.equal(token);
      await site.post(token).expect(200);
      await site.post(token).expect(200);
      await site.browser.delete('/').set('X-CSRF-TOKEN', token).expect(200);
      await site.post(SECRET).expect(403);
      await site.stranger.post('/').send({ csrf_test_name: token }).expect(403);
      expect(site.errors.map(({ code }) => code)).to.deep.equal(['SESSION_CSRF', 'SESSION_CSRF']);
    });

    it(`sets no cookie for a poll or a refusal, with the ${options.csrfProtection}`, async () => {
      const { stranger } = await serveOn(options);
      expect((await stranger.get('/poll')).headers).to.not.have.property('set-cookie');
      const refused = await stranger.post('/').send({ csrf_test_name: SECRET }).expect(403);
      expect(refused.headers).to.not.have.property('set-cookie');
    });
  }

  it('ends a secret in the session at a login', async () => {
    const site = await serveOn(IN_SESSION);
    const before = await site.token();
    await site.post(before, '/login').expect(200);
    await site.post(before).expect(403);
    const after = await site.token();
    expect(after).to.not.equal(before);
    await site.post(after).expect(200);
  });
});

forEachDriver('ciCsrf() beside PHP', SHARED, (open) => {
  it('leaves the cookie of a late request whose session PHP has removed', async () => {
    const site = await open();
    const { cookie } = await site.signIn();
    await site.browser(cookie).visit((session) => session.sess_destroy());
    const { stranger } = await serve(IN_SESSION, undefined, [site.sessions, bodyParser()]);
    for (const method of ['get', 'post']) {
      const { headers } = await stranger[method]('/poll').set({ Cookie: cookie });
      expect(headers).to.not.have.property('set-cookie');
    }
  });
});

describe('the token of ciCsrf()', () => {
  const secrets = fc.uint8Array({ minLength: 16, maxLength: 16 });
  const hex = (bytes) => Buffer.from(bytes).toString('hex');
  const maskOf = (secret, key) => hex(secret.map((byte, i) => byte ^ key[i])) + hex(key);
  const check = (...parts) => fc.assert(fc.asyncProperty(...parts), { seed: 13, numRuns: 80 });

  async function statuses(tokenRandomize) {
    const { stranger } = await serve({ ...IN_COOKIE, tokenRandomize });
    return async (secret, token) => {
      const request = stranger.post('/').set({ Cookie: `csrf_cookie_name=${secret}` });
      return (await request.send({ csrf_test_name: token })).status;
    };
  }

  for (const tokenRandomize of [false, true]) {
    it(`passes under any mask, and fails with any bit changed (${tokenRandomize})`, async () => {
      const statusOf = await statuses(tokenRandomize);
      await check(secrets, secrets, fc.nat(255), async (secret, key, bit) => {
        const token = tokenRandomize ? maskOf(secret, key) : hex(secret);
        expect(await statusOf(hex(secret), token)).to.equal(200);
        const bytes = Buffer.from(token, 'hex');
        bytes[(bit >> 3) % bytes.length] ^= 1 << (bit & 7);
        expect(await statusOf(hex(secret), hex(bytes))).to.equal(403);
      });
    });
  }

  it('gets a 403 for any other type or length', async () => {
    const statusOf = await statuses(true);
    const cuts = fc.nat(63).map((length) => MASKED.slice(0, length));
    const padded = fc.string({ minLength: 1, unit: 'binary' }).map((tail) => SECRET + tail);
    const wrapped = fc.constantFrom([SECRET], { 0: SECRET }, 'é'.repeat(16), 'é'.repeat(32));
    const values = fc.jsonValue().filter((value) => !JSON.stringify(value).includes('__proto__'));
    await check(fc.oneof(values, cuts, padded, wrapped), async (token) => {
      expect(await statusOf(SECRET, token)).to.equal(403);
    });
  });

  it('is never right for a cookie that is no secret', async () => {
    const statusOf = await statuses(false);
    await check(fc.stringMatching(/^[0-9a-z]{0,31}$/), async (text) => {
      expect(await statusOf(text, text)).to.equal(403);
    });
  });

  it("is PHP's own secret in the session, masked afresh under tokenRandomize", async () => {
    const site = await serve({ ...IN_SESSION, tokenRandomize: true }, { ci_version: 4 });
    await site.browser.get(`/plant?secret=${SECRET}`);
    const tokens = [await site.token(), await site.token()];
    expect(tokens[0]).to.not.equal(tokens[1]);
    for (const token of tokens) {
      const unmasked = BigInt(`0x${token.slice(0, 32)}`) ^ BigInt(`0x${token.slice(32)}`);
      expect(unmasked).to.equal(BigInt(`0x${SECRET}`));
    }
    await site.post(MASKED).expect(200);
    await site.browser.get('/item').expect({ secret: SECRET });
  });

  for (const options of [IN_SESSION, IN_COOKIE]) {
    it(`works once under regenerate, with the ${options.csrfProtection}`, async () => {
      const site = await serve({ ...options, regenerate: true });
      const token = await site.token();
      await site.post(SECRET).expect(403);
      const { body } = await site.post(token, '/form').expect(200);
      await site.post(token).expect(403);
      await site.post(body.token).expect(200);
    });

    it(`works from an error page, with the ${options.csrfProtection}`, async () => {
      const site = await serve(options);
      await site.post((await site.browser.get('/fail').expect(422)).text).expect(200);
    });
  }

  it('has the names that it is given', async () => {
    const names = { tokenName: 'token', headerName: 'X-Token', cookieName: 'guard' };
    const { stranger } = await serve({ ...IN_COOKIE, ...names });
    const post = () => stranger.post('/form').set({ Cookie: `guard=${SECRET}` });
    await post().type('form').send({ token: SECRET }).expect({ name: 'token', token: SECRET });
    await post().set('X-Token', SECRET).expect(200);
    await post().set('X-CSRF-TOKEN', SECRET).send({ csrf_test_name: SECRET }).expect(403);
  });
});

describe('the cookie of ciCsrf()', () => {
  it('is left as it is', async () => {
    const { stranger } = await serve(IN_COOKIE);
    const page = await stranger.get('/form').set(WITH_SECRET);
    expect([page.body.token, csrfCookie(page)]).to.deep.equal([SECRET, undefined]);
    const post = stranger.post('/form').set(WITH_SECRET).send({ csrf_test_name: SECRET });
    expect(csrfCookie(await post.expect(200))).to.equal(undefined);
  });

  const SCOPE = { cookie_prefix: 'a_', cookie_domain: 'shop.example', cookie_path: '/b' };
  const SCOPED = 'a_csrf_cookie_name; Path=/b; Domain=shop.example; Max-Age=7200';
  const PLAIN = 'csrf_cookie_name; Path=/';
  const CASES = [
    [{ ...SCOPE, cookie_secure: true }, {}, `${SCOPED}; Secure; SameSite=Lax`],
    [{ ...SCOPE, ci_version: 3 }, {}, `${SCOPED}; SameSite=Strict`],
    [
      { ...SCOPE, ci_version: 3, cookie_httponly: true },
      {},
      `${SCOPED}; HttpOnly; SameSite=Strict`,
    ],
    [{ ...SCOPE, ci_version: 4 }, {}, `${SCOPED}; HttpOnly; SameSite=Lax`],
    [SCOPE, { cookieName: 'a_csrf_cookie_name' }, `${SCOPED}; SameSite=Lax`],
    [
      SCOPE,
      { cookieName: 'a_csrf' },
      `${SCOPED.replace('a_csrf_cookie_name', 'a_a_csrf')}; SameSite=Lax`,
    ],
    [{}, { expires: 864_000 }, `${PLAIN}; Max-Age=864000; SameSite=Lax`],
    [{}, { expires: 0 }, `${PLAIN}; SameSite=Lax`],
    [
      {},
      { cookieOptions: { maxAge: 60_000, httpOnly: true, sameSite: 'none', overwrite: true } },
      `${PLAIN}; Max-Age=60; HttpOnly; Secure; SameSite=None`,
    ],
  ];
  for (const [settings, options, expected] of CASES) {
    it(`is ${expected} for ${JSON.stringify({ ...settings, ...options })}`, async () => {
      const { stranger } = await serve({ ...IN_COOKIE, ...options }, settings);
      const page = await stranger.get('/form');
      const line = csrfCookie(page).replace(`=${page.body.token}`, '');
      expect(line.replace(/; Expires=[^;]*/, '')).to.equal(expected);
      expect(page.headers['cache-control']).to.match(/private|no-store/);
    });
  }

  it('is Secure over HTTPS', async () => {
    const { stranger } = await serve(IN_COOKIE);
    const page = await stranger.get('/form').set('X-Forwarded-Proto', 'https');
    expect(csrfCookie(page)).to.include('; Secure');
  });

  it('is reported if it comes too late to be sent', async () => {
    const site = await serve(IN_COOKIE);
    await rejection(site.browser.get('/late'));
    expect(site.errors.map(({ code }) => code)).to.deep.equal(['SESSION_HEADERS_SENT']);
  });
});

describe('the set-up of ciCsrf()', () => {
  it('leaves out whole paths that match except, in any letter case', async () => {
    const except = ['pay/notify', 'api/.*', 'a|b', 'thé/[0-9]+', '/slash/'];
    const { stranger } = await serve({ ...IN_SESSION, except });
    const free = ['/pay/notify', '/Pay/Notify/', '/pay/notify?a=1', '/api/x/y', '/b', '/slash'];
    for (const path of [...free, '/th%C3%A9/12']) await stranger.post(path).expect(200);
    const checked = ['/', '/pay/notify/x', '/x/pay/notify', '/api', '/ab', '/api%2Fx', '/%E0'];
    for (const path of [...checked, '/x?/api/y']) await stranger.post(path).expect(403);
  });

  it('asks a function, which cannot be async', async () => {
    const { stranger } = await serve({ ...IN_SESSION, except: (ctx) => ctx.path === '/free' });
    await stranger.post('/free').expect(200);
    await stranger.post('/other').expect(403);
    const site = await serve({ ...IN_SESSION, except: async () => false });
    await site.post(SECRET).expect(500);
    expect(site.errors[0].message).to.include('cannot be async');
  });

  it('names a missing ciSession(), body parser or multipart parser', async () => {
    const noSession = await serve(IN_COOKIE, undefined, [bodyParser()]);
    await noSession.browser.get('/').expect(500);
    expect(noSession.errors[0].message).to.include('app.use(ciSession())');
    const noParser = await serve(IN_COOKIE, undefined, [middleware()]);
    const token = await noParser.token();
    await noParser.post(token).expect(500);
    expect(noParser.errors[0].message).to.include('body parser');
    await noParser.post().set('X-CSRF-TOKEN', token).expect(200);
    const { browser } = await serve(IN_COOKIE);
    await browser
      .post('/')
      .field('csrf_test_name', token)
      .expect(403, /multipart body parser/);
  });

  it('refuses options that it cannot use, and names them', () => {
    expect(thrown(() => ciCsrf()).message).to.include('csrfProtection');
    for (const [options, name] of [
      [{ csrfProtection: 'both' }, 'csrfProtection'],
      [{ tokenname: 'a' }, 'tokenname'],
      [{ tokenName: 'a"b' }, 'tokenName'],
      [{ cookieName: 'a;b' }, 'cookieName'],
      [{ expires: -1 }, 'expires'],
      [{ except: 'api' }, 'except'],
      [{ except: ['*'] }, 'except'],
      [{ except: ['a)|(.*'] }, 'except'],
      [{ cookieOptions: { signed: true } }, 'signed'],
      [{ cookieOptions: { path: '/;Domain=a' } }, 'cookieOptions.path'],
    ]) {
      const error = thrown(() => ciCsrf({ ...IN_COOKIE, ...options }));
      expect(error).to.include({ code: 'SESSION_CONFIG' }).and.property('message').to.include(name);
    }
  });
});

describe('koa-csrf', () => {
  it('still keeps its secret in the session', async () => {
    const app = new Koa().use(middleware()).use(bodyParser()).use(new KoaCsrf());
    app.use((ctx) => (ctx.body = { _csrf: ctx.state._csrf }));
    const browser = supertest.agent((await listen(app)).url);
    const { body } = await browser.get('/');
    await browser.post('/').send(body).expect(200);
    await browser.post('/').send({}).expect(403);
  });
});
