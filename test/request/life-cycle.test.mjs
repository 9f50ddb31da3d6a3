import { expect } from 'chai';
import fc from 'fast-check';
import { clock } from '../support/clock.mjs';
import { AJAX, KEY, signInTo } from '../support/site.mjs';
import { CI22_DATABASE, COOKIES, DRIVERS, forEachDriver, SIGNED } from '../support/stores.mjs';

const OTHER_KEY = 'another-key-for-tests-0123456789abcdef';
const dest = (name) => ({ headers: { 'Sec-Fetch-Dest': name } });

forEachDriver('which cookie counts', DRIVERS, (open) => {
  const flip = (text, at) =>
    text.slice(0, at) + (text[at] === 'A' ? 'B' : 'A') + text.slice(at + 1);
  const spoilt = {
    forged: [(cookie) => flip(cookie, 30), 'signature'],
    'cut short': [(cookie) => cookie.slice(0, 40), 'malformed'],
    'badly encoded': [() => 'ci_session=%E0%A4%A\xff"', 'malformed'],
    empty: [() => 'ci_session=', 'malformed'],
    'of an unknown version': [(cookie) => cookie.replace('=v1', '=v9'), 'malformed'],
    'a bare ID': [() => `ci_session=${'a'.repeat(32)}`, 'malformed'],
  };
  for (const [what, [spoil, reason]] of Object.entries(spoilt)) {
    it(`starts a new session for a cookie that is ${what}`, async () => {
      const site = await open();
      const all = await site.browser(spoil((await site.signIn()).cookie)).get();
      expect(all).to.not.have.property('user');
      expect(all.session_id).to.not.equal('a'.repeat(32));
      expect(site.rejections).to.deep.equal([reason]);
    });
  }

  it('gives the reason for each refusal, with the context', async () => {
    const site = await open({ sess_match_ip: true });
    const paths = [];
    site.app.on('session:rejected', ({ ctx }) => paths.push(ctx.path));
    const browser = await site.signIn();
    const stranger = await signInTo(open({ encryption_key: OTHER_KEY }));
    await stranger.copy(site).visit(undefined, { path: '/a' });
    await browser.copy().visit(undefined, { headers: { 'X-Forwarded-For': '192.0.2.1' } });
    await browser.copy().visit(undefined, { headers: { 'User-Agent': 'other' } });
    expect(await browser.get('user')).to.equal(7);
    clock.advance(7201);
    await browser.visit();
    expect(site.rejections).to.deep.equal(['signature', 'ip_address', 'user_agent', 'expired']);
    expect(paths).to.deep.equal(['/a', '/', '/', '/']);
  });

  it('binds a cookie to its name', async () => {
    const { cookie } = await signInTo(open());
    const admin = await open({ cookie_prefix: 'admin_' });
    expect(await admin.browser(`admin_${cookie}`).get('user')).to.equal(false);
    expect(admin.rejections).to.deep.equal(['signature']);
  });

  it('takes the first of several cookies that counts, and tries five', async () => {
    const site = await open();
    const [first, second] = [await site.signIn({ user: 1 }), await site.signIn({ user: 2 })];
    const after = (junk) =>
      site
        .browser(`a=b; ${'ci_session=x; '.repeat(junk)}${first.cookie};${second.cookie}`)
        .get('user');
    expect([await after(0), await after(4), await after(5)]).to.deep.equal([1, 1, false]);
  });

  it('reads every key of the list, and writes with the first', async () => {
    const browser = await signInTo(open());
    const both = await open({ encryption_key: [OTHER_KEY, KEY] });
    clock.advance(301);
    expect(await browser.get('user', { site: both })).to.equal(7);
    expect(await browser.get('user', { site: await open({ encryption_key: OTHER_KEY }) })).to.equal(
      7,
    );
  });

  it('signs nobody out when encryption is turned on or off', async () => {
    for (const on of [true, false]) {
      const browser = await signInTo(open({ sess_encrypt_cookie: !on }));
      const site = await open({ sess_encrypt_cookie: on });
      clock.advance(301);
      expect(await browser.get('user', { site })).to.equal(7);
      const inside = Buffer.from(browser.cookie.split('.')[1], 'base64url').toString();
      expect(inside.includes('127.0.0.1')).to.equal(!on);
    }
  });

  it('ends a session at sess_absolute_expiration, however active', async () => {
    const site = await open({ sess_absolute_expiration: 1000 });
    const browser = await site.signIn();
    for (const seconds of [400, 400, 200]) {
      clock.advance(seconds);
      expect(await browser.visit((s) => (s.sess_regenerate(), s.userdata('user')))).to.equal(7);
    }
    clock.advance(1);
    expect(await browser.get('user')).to.equal(false);
    expect(site.rejections).to.deep.equal(['expired']);
  });
});

forEachDriver('a changed cookie', COOKIES, (open) => {
  it('never opens', async () => {
    const { sessions } = await open();
    const value = (await sessions.issue({ user: 7 })).slice('ci_session='.length);
    const read = (value) => sessions.read({ headers: { cookie: `ci_session=${value}` } });
    expect((await read(value)).userdata('user')).to.equal(7);
    const text = fc.string({ unit: fc.constantFrom(...'AQgw09-_.=%+/\xff'), maxLength: 3 });
    const edit = fc.asyncProperty(fc.nat(value.length), fc.nat(3), text, async (at, cut, put) => {
      const changed = value.slice(0, at) + put + value.slice(at + cut);
      fc.pre(changed !== value);
      expect(await read(changed)).to.equal(null);
    });
    await fc.assert(edit, { seed: 2, numRuns: 3000 });
  });
});

forEachDriver('background requests', [...COOKIES, CI22_DATABASE], (open) => {
  for (const [what, options] of Object.entries({ AJAX, 'fetch()': dest('empty') })) {
    it(`puts the change off for ${what} until half of sess_expiration is gone`, async () => {
      const browser = await signInTo(open());
      const id = await browser.get('session_id');
      clock.advance(3599);
      expect(await browser.get('session_id', options)).to.equal(id);
      for (let hours = 0; hours < 4; hours++) {
        clock.advance(hours === 0 ? 1 : 3600);
        expect(await browser.get(undefined, options)).to.include({
          user: 7,
          last_activity: clock.now(),
        });
      }
    });
  }
});

forEachDriver('ID changes and flashdata', DRIVERS, (open) => {
  it('changes the ID for pages and frames, whatever Sec-Fetch-Mode says', async () => {
    const browser = await signInTo(open());
    for (const options of [
      dest('document'),
      dest('iframe'),
      { headers: { 'Sec-Fetch-Mode': 'cors' } },
    ]) {
      clock.advance(301);
      expect(await browser.get('last_activity', options)).to.equal(clock.now());
    }
  });

  it('does not age flashdata for what a browser fetches on its own', async () => {
    const browser = await signInTo(open());
    await browser.visit((session) => session.set_flashdata('notice', 'Saved'));
    for (const options of [
      ...['image', 'script', 'style', 'font', 'manifest', 'serviceworker'].map(dest),
      { path: '/favicon.ico?v=2' },
      { method: 'options' },
      { headers: { 'Sec-Purpose': 'prefetch;prerender' } },
      { headers: { Accept: 'image/avif,image/webp,*/*' } },
    ]) {
      expect((await browser.request(undefined, options)).cookies).to.deep.equal([]);
    }
    const notice = (session) => session.flashdata('notice');
    expect(await browser.visit(notice, dest('empty'))).to.equal('Saved');
    expect(await browser.visit(notice)).to.equal(false);
  });
});

forEachDriver('a request that may have missed the live cookie', DRIVERS, (open) => {
  const crossSite = { 'Sec-Fetch-Site': 'cross-site' };
  const cases = {
    'a background request with a dead one': ['ci_session=dead', AJAX],
    'a cross-site POST': [undefined, { method: 'post', headers: crossSite }],
    'a cross-site POST over plain HTTP': [
      undefined,
      { method: 'post', headers: { Origin: 'http://a.test' } },
    ],
    'a cross-site link under SameSite=Strict': [
      undefined,
      { headers: crossSite },
      { cookie_samesite: 'Strict' },
    ],
    'an image with a dead one, over plain HTTP': [
      'ci_session=dead',
      { headers: { Accept: 'image/*' } },
    ],
    'the favicon': [undefined, { path: '/favicon.ico' }],
    'an image outside cookie_path': [
      undefined,
      { headers: { Accept: 'image/*' } },
      { cookie_path: '/shop' },
    ],
    'any request under sess_lazy_create': [undefined, {}, { sess_lazy_create: true }],
  };
  for (const [what, [cookie, options, settings]] of Object.entries(cases)) {
    it(`stores nothing for ${what}, until it writes`, async () => {
      const site = await open(settings);
      const browser = site.browser(cookie);
      const idle = await browser.request(
        (s) => (s.unset_userdata('a'), s.userdata('session_id')),
        options,
      );
      expect(idle.result).to.have.length(32);
      expect(idle.cookies).to.deep.equal([]);
      expect((await site.storage.ids?.()) ?? []).to.deep.equal([]);
      await browser.visit((session) => session.set_userdata('a', 1), options);
      expect(await browser.get('a')).to.equal(1);
    });
  }

  it('starts a session for a cross-site link, a first AJAX call and a same-site POST', async () => {
    const site = await open();
    const sameSite = { method: 'post', headers: { Origin: site.server.url } };
    for (const options of [{ headers: crossSite }, AJAX, sameSite]) {
      expect((await site.browser().request(undefined, options)).cookies).to.have.length(1);
    }
  });
});

forEachDriver('ip_address', [SIGNED], (open) => {
  it('is an address or 0.0.0.0, and comes from a proxy only if the app trusts one', async () => {
    const site = await open();
    const from = (ip) => site.browser().get('ip_address', { headers: { 'X-Forwarded-For': ip } });
    expect(await from('::ffff:192.0.2.1')).to.equal('192.0.2.1');
    expect(await from(`fe80::1%${'z'.repeat(60)}`)).to.equal('fe80::1');
    expect(await from("' OR 1")).to.equal('0.0.0.0');
    site.app.proxy = false;
    expect(await from('192.0.2.1')).to.equal('127.0.0.1');
  });
});
