import { once } from 'node:events';
import { expect } from 'chai';
import { WebSocket, WebSocketServer } from 'ws';
import { clock } from '../support/clock.mjs';
import { onCleanUp, rejection, thrown } from '../support/site.mjs';
import { CLUSTER, DRIVERS, forEachDriver, LEGACY } from '../support/stores.mjs';

/** What `read()` gives for a WebSocket upgrade with these headers. */
async function upgrade(site, headers, app) {
  const sockets = new WebSocketServer({ server: site.server });
  const client = new WebSocket(site.server.url, { headers });
  onCleanUp(() => client.terminate());
  const [[, req]] = await Promise.all([once(sockets, 'connection'), once(client, 'open')]);
  sockets.close();
  return site.sessions.read(req, app);
}

forEachDriver('issue() and read()', [...DRIVERS, CLUSTER, ...LEGACY], (open) => {
  it('issues a cookie that supertest is signed in with', async () => {
    const site = await open({ sess_match_ip: true, sess_lazy_create: true });
    expect(await site.browser(await site.sessions.issue({ user: 7 })).get('user')).to.equal(7);
    const cookie = await site.sessions.issue({}, { ip_address: '192.0.2.1', user_agent: 'Bot' });
    await site.browser(cookie, { 'X-Forwarded-For': '192.0.2.1', 'User-Agent': 'Bot' }).visit();
    expect(site.rejections).to.deep.equal([]);
    expect((await rejection(site.sessions.issue({}, { ip: '::1' }))).message).to.include(
      'ip_address',
    );
  });

  it('reads an upgrade without ageing flashdata or changing the ID', async () => {
    const site = await open();
    const browser = await site.signIn();
    const before = await browser.visit((s) => (s.set_flashdata('notice', 'Hi'), s.all_userdata()));
    clock.advance(301);
    const session = await upgrade(site, { Cookie: browser.cookie });
    expect(session.all_userdata()).to.deep.equal(before);
    expect(thrown(() => session.set_userdata('a', 1)).code).to.equal('SESSION_READ_ONLY');
    expect(thrown(() => session.sess_destroy()).code).to.equal('SESSION_READ_ONLY');
    if (site.storage.ids) expect(await site.storage.ids()).to.deep.equal([before.session_id]);
    expect(await browser.visit((session) => session.flashdata('notice'))).to.equal('Hi');
  });

  it('reads any object with headers, whose address is then unknown', async () => {
    for (const sess_match_ip of [false, true]) {
      const site = await open({ sess_match_ip });
      const { cookie } = await site.signIn();
      const session = await site.sessions.read({ headers: { cookie } });
      expect(session?.userdata('user')).to.equal(sess_match_ip ? undefined : 7);
    }
  });

  it('reads null unless a cookie counts, and trusts a proxy as the app does', async () => {
    const site = await open({ sess_match_ip: true });
    const Cookie = await site.sessions.issue({ user: 7 }, { ip_address: '192.0.2.1' });
    const proxied = { Cookie, 'X-Forwarded-For': '192.0.2.1' };
    expect(await upgrade(site, {})).to.equal(null);
    expect(await upgrade(site, proxied)).to.equal(null);
    expect((await upgrade(site, proxied, site.app)).userdata('user')).to.equal(7);
    clock.advance(7201);
    expect(await upgrade(site, proxied, site.app)).to.equal(null);
    expect(site.rejections).to.deep.equal(['expired']);
  });
});
