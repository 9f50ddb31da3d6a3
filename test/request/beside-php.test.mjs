// No mistake in our settings may replace the cookie of the PHP site beside us.
import { expect } from 'chai';
import { clock } from '../support/clock.mjs';
import { SHARED, sharedOn } from '../support/shared-stores.mjs';
import { KEY, middleware, set, signInTo, warnings } from '../support/site.mjs';
import { CI22_COOKIE, CI22_DATABASE, DRIVERS, forEachDriver } from '../support/stores.mjs';

const ID = '0fb11c664ddaeb413e277215457dc125';
const ci2Cookie = (settings) =>
  middleware({ encryption_key: `${KEY}, but PHP's`, ...settings }).issue({ user: 7 });
const PHP_COOKIES = {
  'a bare ID': () => `ci_session=${ID}`,
  'an ID with a comma': () => 'ci_session=Ab%2Cdefghijklmnopqrstu-v',
  "version 2's plain cookie": () => ci2Cookie({ sess_format: 'ci2.2' }),
  "version 2's encrypted cookie": () =>
    ci2Cookie({ sess_format: 'ci2.2', sess_encrypt_cookie: true }),
};
const ALL = [...DRIVERS, CI22_COOKIE, CI22_DATABASE, ...SHARED];
const read = (session) => session.userdata('user');

forEachDriver("a cookie that may be PHP's, and has no session here", ALL, (open) => {
  for (const [title, make] of Object.entries(PHP_COOKIES)) {
    it(`is left alone until the route writes: ${title}`, async () => {
      const site = await open();
      const browser = site.browser(await make());
      expect((await browser.request(read)).cookies).to.deep.equal([]);
      expect((await site.storage.ids?.()) ?? []).to.deep.equal([]);
      await browser.visit(set('user', 8));
      expect(await browser.get('user')).to.equal(8);
    });
  }

  it('brings one warning if it keeps happening, and none among cookies that work', async () => {
    const site = await open();
    const signedIn = await site.signIn();
    const seen = warnings();
    const ours = () => seen('message').filter((message) => message.includes('ci-session check'));
    const miss = () => site.browser(`ci_session=${ID}`).visit();
    for (let i = 0; i < 12; i++) await miss().then(() => signedIn.visit());
    expect(ours()).to.deep.equal([]);
    for (let i = 0; i < 25; i++) await miss();
    expect(ours()).to.have.length(1);
    expect(ours()[0]).not.to.include(ID);
    expect(ours()[0]).to.match(/If that passes.*app\.proxy/);
  });
});

forEachDriver(
  'a session that is older than our sess_expiration',
  [CI22_COOKIE, sharedOn('files', 3), sharedOn('mariadb', 3)],
  (open) => {
    it("keeps its cookie, since PHP's setting may be longer", async () => {
      const browser = await signInTo(open());
      clock.advance(1000);
      const { cookies } = await browser.request(read, {
        site: await open({ sess_expiration: 900 }),
      });
      expect(cookies).to.deep.equal([]);
    });
  },
);

const FROM_PHP = `ci_session=${ID}; path=/; HttpOnly`;
const PROXIES = {
  'ctx.set()': (ctx) => ctx.set('Set-Cookie', [FROM_PHP]),
  'res.end()': (ctx) => {
    ctx.respond = false;
    ctx.res.setHeader('set-cookie', FROM_PHP).end('ok');
  },
  'a later writeHead()': (ctx) => {
    ctx.respond = false;
    setImmediate(() => ctx.res.writeHead(200, { 'set-cookie': [FROM_PHP] }).end('ok'));
  },
};

forEachDriver("a route that passes on PHP's cookie", ALL, (open) => {
  for (const [title, proxy] of Object.entries(PROXIES)) {
    it(`gets none of ours on top, at a first visit or a renewal: ${title}`, async () => {
      const site = await open();
      const route = (session, ctx) => (read(session), proxy(ctx));
      expect((await site.browser().request(route)).headers['set-cookie']).to.deep.equal([FROM_PHP]);
      const browser = await site.signIn();
      clock.advance(301);
      expect((await browser.request(route)).headers['set-cookie']).to.deep.equal([FROM_PHP]);
    });
  }

  it('stores no empty session', async () => {
    const site = await open();
    await site.browser().visit((_, ctx) => PROXIES['ctx.set()'](ctx));
    expect((await site.storage.ids?.()) ?? []).to.deep.equal([]);
  });

  it('still gets ours if it writes, or if the other cookie has another name', async () => {
    const site = await open();
    const browser = site.browser();
    await browser.visit((session, ctx) => (PROXIES['ctx.set()'](ctx), set('user', 8)(session)));
    expect(await browser.get('user')).to.equal(8);
    const other = (_, ctx) => ctx.set('Set-Cookie', 'ci_session_2=a');
    expect((await site.browser().request(other)).cookies).to.have.length(1);
  });
});
