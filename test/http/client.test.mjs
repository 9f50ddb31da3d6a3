import { expect } from 'chai';
import { clock } from '../support/clock.mjs';
import { AJAX, signInTo, warnings } from '../support/site.mjs';
import {
  CI22_COOKIE,
  CI22_DATABASE,
  DRIVERS,
  forEachDriver,
  inEachVersion,
  inVersion,
  SERVERS,
} from '../support/stores.mjs';

const fetched = (dest, mode, more) => ({
  headers: { 'Sec-Fetch-Dest': dest, 'Sec-Fetch-Mode': mode, ...more },
});
const notice = (session) => session.flashdata('notice');
const from = (address) => ({ headers: { 'X-Forwarded-For': address } });

forEachDriver(
  'through a service worker',
  [...DRIVERS, ...inVersion(3, DRIVERS), CI22_DATABASE],
  (open) => {
    it('a page renews the session', async () => {
      const browser = await signInTo(open());
      for (const idle of [3500, 7000]) {
        clock.advance(idle);
        expect(await browser.get('user', fetched('empty', 'navigate'))).to.equal(7);
      }
    });

    it('an asset leaves flashdata, and fetch() ages it', async () => {
      const browser = await signInTo(open());
      await browser.visit((session) => session.set_flashdata('notice', 'Saved'));
      for (const Accept of ['image/avif,*/*', 'text/css,*/*;q=0.1', '*/*']) {
        await browser.visit(undefined, fetched('empty', 'no-cors', { Accept }));
      }
      const script = fetched('empty', 'cors', { Accept: '*/*' });
      expect(await browser.visit(notice, script)).to.equal('Saved');
      expect(await browser.visit(notice)).to.not.equal('Saved');
    });
  },
);

forEachDriver('fetch() alone', SERVERS, (open) => {
  it('gets the whole idle time', async () => {
    const browser = await signInTo(open());
    for (const [idle, options] of [
      [301, fetched('empty', 'cors')],
      [3600, AJAX],
      [3500, fetched('empty', 'cors')],
      [7200, AJAX],
    ]) {
      clock.advance(idle);
      expect(await browser.get(undefined, options)).to.include({
        user: 7,
        last_activity: clock.now(),
      });
    }
  });
});

forEachDriver(
  'a prefetch',
  [...DRIVERS, ...inVersion(3, DRIVERS), CI22_COOKIE, CI22_DATABASE],
  (open) => {
    it('shows no flashdata and uses none up, while an image reads it', async () => {
      const browser = await signInTo(open());
      await browser.visit((session) => session.set_flashdata('notice', 'Saved'));
      for (const options of [{}, fetched('image', 'no-cors')]) {
        for (const name of ['Sec-Purpose', 'Purpose']) {
          const route = (session) => (session.set_userdata(name, clock.now()), session.flashdata());
          expect(await browser.visit(route, { headers: { [name]: 'prefetch' } })).to.deep.equal({});
        }
        expect(await browser.visit(notice, options)).to.equal('Saved');
        clock.advance(1);
      }
    });
  },
);

forEachDriver('an address with a port', DRIVERS, (open) => {
  it('is read, so that sess_match_ip holds', async () => {
    const site = await open({ sess_match_ip: true });
    for (const [first, same, other, address] of [
      ['203.0.113.5:50001', '203.0.113.5:50002', '203.0.113.6:50001', '203.0.113.5'],
      ['[2001:db8::1]:443', '[2001:db8::1]', '[2001:db8::2]:443', '2001:db8::1'],
      ['[::ffff:192.0.2.1]:80', '192.0.2.1', '::1', '192.0.2.1'],
    ]) {
      const browser = site.browser();
      await browser.visit((session) => session.set_userdata('user', 7), from(first));
      expect(await browser.get(undefined, from(same))).to.include({ user: 7, ip_address: address });
      expect(await browser.get('user', from(other))).to.equal(false);
    }
  });

  it('still opens a session that 1.0 stored with no address', async () => {
    const site = await open({ sess_match_ip: true });
    const cookie = await site.sessions.issue({ user: 7 }, { ip_address: '0.0.0.0' });
    expect(await site.browser(cookie).get('user', from('203.0.113.5:50001'))).to.equal(7);
    expect(await site.browser(cookie).get('user', from('203.0.113.5'))).to.equal(false);
  });

  it('draws one warning when it cannot be read and the check is on', async () => {
    const codes = warnings();
    for (const sess_match_ip of [false, true]) {
      const browser = (await open({ sess_match_ip })).browser();
      for (const address of ['unknown', 'unknown']) await browser.visit(undefined, from(address));
    }
    expect(codes()).to.deep.equal(['SESSION_NO_ADDRESS']);
  });
});

forEachDriver('X-Forwarded-For', DRIVERS, (open) => {
  it('draws one warning if sess_match_ip is on and app.proxy is off', async () => {
    const codes = warnings();
    async function visitTwice(sess_match_ip, proxy, options) {
      const site = await open({ sess_match_ip });
      site.app.proxy = proxy;
      await site.browser().visit(undefined, options);
      await site.browser().visit(undefined, options);
    }
    await visitTwice(false, false, from('203.0.113.5'));
    await visitTwice(true, true, from('203.0.113.5'));
    await visitTwice(true, false);
    expect(codes()).to.deep.equal([]);
    await visitTwice(true, false, from('203.0.113.5'));
    expect(codes()).to.deep.equal(['SESSION_PROXY']);
    expect(codes('message')[0]).to.include('proxy: true');
  });

  it('draws it from read() too, unless that is given an app with proxy', async () => {
    const codes = warnings();
    const { sessions, app } = await open({ sess_match_ip: true });
    const request = { url: '/', socket: { remoteAddress: '127.0.0.1' } };
    request.headers = { 'x-forwarded-for': '203.0.113.5' };
    for (const [given, expected] of [
      [app, []],
      [undefined, ['SESSION_PROXY']],
    ]) {
      await sessions.read(request, given);
      await new Promise(setImmediate);
      expect(codes()).to.deep.equal(expected);
    }
  });
});

forEachDriver('SameSite=Strict over plain HTTP', DRIVERS, (open) => {
  it('starts no session for a link from another site', async () => {
    const site = await open({ cookie_samesite: 'Strict' });
    const cookiesFor = async (Referer) =>
      (await site.browser().request(undefined, { headers: { Referer } })).cookies.length;
    expect(await cookiesFor(`http://mail.test/?to=${site.server.url}`)).to.equal(0);
    expect(await cookiesFor(`${site.server.url}/page`)).to.equal(1);
  });
});

forEachDriver('a cookie for an embedded app', DRIVERS, (open) => {
  it('is partitioned and secure, when it is set and when it is expired', async () => {
    const browser = (await open({ cookie_partitioned: true, cookie_samesite: 'None' })).browser();
    for (const route of [undefined, (session) => session.sess_destroy()]) {
      expect((await browser.request(route)).cookies[0]).to.include('; Secure; Partitioned;');
    }
  });

  it('is secure under the __Http- and __Host-Http- prefixes', async () => {
    for (const cookie_prefix of ['__Http-', '__Host-Http-']) {
      const site = await open({ cookie_prefix });
      const { cookies } = await site.browser().request();
      expect(cookies[0]).to.include('; HttpOnly; Secure');
    }
  });
});

forEachDriver('X-Requested-With', inEachVersion(SERVERS), (open, { title }) => {
  const idOf = (session) => session.session_id;

  it('leaves the ID alone until half of sess_expiration has passed', async () => {
    const browser = await signInTo(open());
    const id = await browser.visit(idOf);
    for (const idle of [301, 301, 301, 2000, 696]) {
      clock.advance(idle);
      expect(await browser.visit(idOf, AJAX)).to.equal(id);
    }
    clock.advance(1);
    expect(await browser.visit(idOf, AJAX)).to.not.equal(id);
  });

  it('does not put off the change by the next page, or bring back an earlier ID', async () => {
    const browser = await signInTo(open());
    const first = browser.copy();
    clock.advance(301);
    await browser.visit();
    const id = await browser.visit(idOf);
    clock.advance(700);
    expect(await browser.visit(idOf, AJAX)).to.equal(id);
    expect(await first.visit((session) => session.user, AJAX)).to.equal(undefined);
    expect(await browser.visit(idOf)).to.not.equal(id);
  });

  it('counts as use under versions 3 and 4', async () => {
    const browser = await signInTo(open());
    clock.advance(3000);
    await browser.visit(undefined, AJAX);
    clock.advance(7200);
    expect(await browser.visit((s) => s.user)).to.equal(/version/.test(title) ? 7 : undefined);
  });
});
