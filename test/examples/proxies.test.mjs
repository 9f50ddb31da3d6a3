/* global document -- used inside the page */
import { once } from 'node:events';
import { expect } from 'chai';
import { clock } from '../support/clock.mjs';
import { startShop, withChromium } from '../support/chromium.mjs';
import { startCache } from '../support/servers.mjs';
import { onCleanUp, startSite } from '../support/site.mjs';

withChromium(['nginx'], 'the example behind a cache that stores cookies', (newPage) => {
  it("never shows two users each other's session", async () => {
    clock.restore();
    const shop = await startShop('');
    const cache = await startCache(shop.url);
    onCleanUp(() => cache.kill());
    const [ada, bob] = [await newPage(), await newPage()];
    const users = async (page) => (
      await page.goto(cache.url),
      page.locator('#username').allTextContents()
    );
    const style = (page, query) => page.goto(`${cache.url}/style.css?${query}`);

    await ada.goto(cache.url);
    await ada.getByLabel('Name').fill('ada');
    await Promise.all([
      ada.waitForEvent('load'),
      ada.getByRole('button', { name: 'Sign in' }).click(),
    ]);
    shop.child.send(301);
    await once(shop.child, 'message');
    const response = await style(ada, 'due');
    expect((await response.allHeaders())['set-cookie']).to.match(/^ci_session=/);
    await style(bob, 'due');
    expect([await users(ada), await users(bob)]).to.deep.equal([['ada'], []]);

    await style(ada, 'quiet');
    expect((await style(bob, 'quiet')).headers()['x-cache']).to.equal('HIT');
    expect([await users(ada), await users(bob)]).to.deep.equal([['ada'], []]);
  });
});

withChromium([], 'a site with a service worker', (newPage) => {
  it('keeps flashdata from its assets, and the whole idle time', async () => {
    const site = await startSite();
    const destinations = new Set();
    site.routes[''] = (ctx) => {
      destinations.add(`${ctx.path} ${ctx.get('Sec-Fetch-Dest')}`);
      ctx.set('Cache-Control', 'no-store');
      ctx.type = ctx.path.split('.')[1] ?? 'html';
      ctx.body =
        ctx.path === '/worker.js' ? 'onfetch = (e) => e.respondWith(fetch(e.request))' : '';
      if (ctx.path === '/in') ctx.session.set_userdata('user', 7);
      if (ctx.path === '/flash') {
        ctx.session.set_flashdata('notice', 'Saved');
        ctx.body = '<link rel=stylesheet href=a.css><script src=a.js></script><img src=a.png>';
      }
      if (ctx.path === '/show')
        ctx.body = `${ctx.session.userdata('user')} ${ctx.session.flashdata('notice')}`;
    };
    const page = await newPage();
    const visit = async (path) => (
      await page.goto(site.server.url + path),
      page.evaluate(() => document.body.textContent)
    );
    await visit('/in');
    await page.evaluate(
      async () =>
        void (
          await navigator.serviceWorker.register('/worker.js'),
          await navigator.serviceWorker.ready
        ),
    );
    await visit('/flash');
    expect(await visit('/show')).to.equal('7 Saved');
    expect([...destinations]).to.include.members(['/show empty', '/a.png empty', '/a.js empty']);
    for (const idle of [3500, 7000]) {
      clock.advance(idle);
      expect(await visit('/show')).to.equal('7 false');
    }
  });
});
