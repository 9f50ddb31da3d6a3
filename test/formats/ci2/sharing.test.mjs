import { expect } from 'chai';
import { LegacyEnvelope } from '../../../dist/lib/formats/ci2/envelope.js';
import { clock } from '../../support/clock.mjs';
import { KEY, onCleanUp, signInTo } from '../../support/site.mjs';
import { forEachDriver, LEGACY, MARIADB, POSTGRES, SIGNED, sql } from '../../support/stores.mjs';

const OLD = { sess_format: 'ci2.2' };
const TAKE_OVER = { sess_accept_formats: ['ci2.1', 'ci2.2'] };

function inZone(zone) {
  const before = process.env.TZ;
  process.env.TZ = zone;
  onCleanUp(() => (before === undefined ? delete process.env.TZ : (process.env.TZ = before)));
}

forEachDriver('a bad CodeIgniter cookie', LEGACY, (open) => {
  it('gives a new session and a reason', async () => {
    const site = await open();
    const { cookie } = await site.signIn();
    const stranger = await signInTo(open({ encryption_key: 'x'.repeat(32) }));
    for (const bad of [
      stranger.cookie,
      cookie.slice(0, 70),
      'ci_session=%',
      'ci_session=a%3A0%3A%7B%7D',
    ]) {
      expect(await site.browser(bad).get('user')).to.equal(false);
    }
    expect(site.rejections).to.have.length(4).and.include.members(['signature', 'malformed']);
  });
});

forEachDriver('the take-over', [SIGNED, MARIADB, POSTGRES], (open, driver) => {
  it('signs nobody out among parallel requests at an ID change', async () => {
    const [old, site] = [await open(OLD), await open(TAKE_OVER)];
    const browser = await old.signIn();
    clock.advance(301);
    const tabs = Array.from({ length: 20 }, () => browser.copy(site));
    const seen = await Promise.all(
      tabs.map((tab, i) => tab.visit((s) => (s.set_userdata(`k${i}`, i), s.userdata('user')))),
    );
    expect(new Set(seen)).to.deep.equal(new Set([7]));
    // The old cookie now meets a row that is native, under a new ID.
    clock.advance(100);
    expect(await browser.get('user', { site })).to.equal(7);
    const all = await tabs[0].get(undefined, { site: await open() });
    expect(Object.keys(all).filter((key) => /^k/.test(key))).to.have.length(
      driver === SIGNED ? 1 : 20,
    );
  });

  it('leaves a session that would be too large in its old format, until it shrinks', async () => {
    const text = driver === SIGNED ? 'x'.repeat(3600) : '张'.repeat(20000);
    const browser = (await signInTo(open(OLD), { text, user: 7 })).copy(await open(TAKE_OVER));
    for (let i = 0; i < 3; i++) {
      clock.advance(301);
      await browser.visit((session) => session.set_userdata('n', i));
      expect(await browser.get()).to.include({ text, n: i, last_activity: clock.now() });
    }
    await browser.visit((session) => session.unset_userdata('text'));
    expect(await browser.get('user', { site: await open() })).to.equal(7);
  });

  for (const [zone, offset] of [
    ['Asia/Shanghai', 8 * 3600],
    ['America/New_York', -5 * 3600],
  ]) {
    it(`follows time_reference 'gmt' in ${zone}, and converts it`, async () => {
      inZone(zone);
      const gmt = { time_reference: 'gmt' };
      const browser = await signInTo(open({ ...OLD, ...gmt }));
      const started = clock.now();
      expect(await browser.get('last_activity')).to.equal(started - offset);
      const idle = browser.copy();
      const site = await open({ ...TAKE_OVER, ...gmt });
      clock.advance(200);
      expect(await site.sessions.gc()).to.equal(0);
      expect(await browser.get(undefined, { site })).to.include({
        user: 7,
        last_activity: started,
      });
      clock.advance(7001);
      expect(await idle.get('user', { site })).to.equal(false);
    });
  }
});

forEachDriver("CodeIgniter's rows", [MARIADB], (open) => {
  it('are never overwritten when they cannot be parsed', async () => {
    const site = await open(OLD);
    const browser = await site.signIn();
    const slow = await browser.begin();
    const table = site.storage.settings.sess_table_name;
    await sql('UPDATE ?? SET user_data = LEFT(user_data, 30)', [table]);
    const [row] = await sql('SELECT * FROM ??', [table]);
    expect((await slow.finish((session) => session.set_userdata('a', 1))).status).to.equal(500);
    await browser.visit((session) => session.set_userdata('a', 1));
    expect(site.codes()).to.deep.equal(['SESSION_RECORD_UNREADABLE', 'SESSION_RECORD_UNREADABLE']);
    expect(await sql('SELECT * FROM ??', [table])).to.deep.include(row);
  });

  it("decide, and not the claims of 2.1's unsigned cookie", async () => {
    const site = await open({
      sess_format: 'ci2.1',
      sess_encrypt_cookie: true,
      sess_match_ip: true,
    });
    const envelope = new LegacyEnvelope('ci2.1', [KEY], true);
    const { text } = envelope.open((await site.signIn()).cookie.slice('ci_session='.length));
    const altered = (from, to, headers) =>
      site.browser(`ci_session=${envelope.protect(text.replace(from, to))}`, headers).get();
    expect(await altered('a:4:{', 'a:5:{s:5:"admin";b:1;'))
      .to.include({ user: 7 })
      .and.not.have.property('admin');
    await altered('127.0.0.1', '192.0.2.1', { 'X-Forwarded-For': '192.0.2.1' });
    await altered('s:0:""', 's:3:"Bot"', { 'User-Agent': 'Bot' });
    const started = clock.now();
    clock.advance(7201);
    await altered(`${started}`, `${clock.now()}`);
    expect(site.rejections.slice(0, 2)).to.deep.equal(['ip_address', 'user_agent']);
    expect(site.rejections[2]).to.be.oneOf(['expired', 'unknown_id']);
  });

  it('hold a session whose user agent the connection cannot carry', async () => {
    const browser = (await open(OLD)).browser(undefined, { 'User-Agent': 'caf\xe9' });
    await browser.visit((session) => session.set_userdata('user', 7));
    expect(await browser.get()).to.include({ user: 7, user_agent: 'caf\xe9' });
  });
});

forEachDriver('keys in a CodeIgniter format', [SIGNED], (open) => {
  it('are refused when PHP would mistake them', async () => {
    const site = await open(OLD);
    await site.browser().visit((session) => {
      for (const key of ['a:old:b', 'old:b', 'a:new:b']) {
        expect(() => session.set_flashdata(key, 1)).to.throw(TypeError, key);
      }
      expect(() => session.set_userdata('koa_tempdata', 1)).to.throw(TypeError, 'tempdata');
      expect(() => session.set_userdata('half', '\ud800')).to.throw(TypeError, '"half"');
    });
  });
});
