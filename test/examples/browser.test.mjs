/* global document, Image -- used inside the page */
import { expect } from 'chai';
import { startShop, withChromium } from '../support/chromium.mjs';
import { clock } from '../support/clock.mjs';
import { server } from '../support/machine.mjs';
import { pgSql } from '../support/postgres.mjs';
import { startSite } from '../support/site.mjs';
import { MARIADB, sql } from '../support/stores.mjs';

for (const tools of [[], ['mariadb'], ['postgres']]) {
  withChromium(tools, `the example in Chromium (${tools[0] ?? 'files'})`, (newPage) => {
    it("lists a user's devices, and signs them out", async () => {
      clock.restore();
      const { url } = await startShop(tools[0] ? (await server(tools[0])).url : '');
      const press = (page, name) =>
        Promise.all([
          page.waitForEvent('load'),
          page.getByRole('button', { name, exact: true }).click(),
        ]);
      const signIn = async (page, remember) => {
        await page.goto(url);
        await page.getByLabel('Name').fill(`Ada ${url}`);
        await page.getByLabel('Remember me').setChecked(remember);
        await press(page, 'Sign in');
        const [{ expires }] = await page.context().cookies();
        return Math.round((expires - clock.now()) / 3600);
      };
      const agent = '<img src=x onerror=alert(1)>';
      const [laptop, phone] = [await newPage(), await newPage({ userAgent: agent })];
      expect(await signIn(laptop, true)).to.equal(30 * 24);

      for (const button of ['Sign out', 'Sign out everywhere else']) {
        expect(await signIn(phone, false)).to.equal(2);
        await laptop.goto(`${url}/devices`);
        const rows = await laptop.locator('#devices li').allTextContents();
        expect(rows).to.have.length(2);
        expect(rows[0]).to.include(agent);
        expect(rows[1]).to.include('This device');
        expect(await laptop.locator('img').count()).to.equal(0);

        await press(laptop, button);
        expect(await laptop.locator('#notice').textContent()).to.equal('Signed out 1 device.');
        expect(await laptop.locator('#devices li').count()).to.equal(1);
        await phone.reload();
        expect(await phone.locator('#notice').textContent()).to.include('from another device');
        expect(await phone.locator('#username').count()).to.equal(0);
      }
    });

    it('signs in, shops and signs out', async () => {
      clock.restore();
      const { url } = await startShop(tools[0] ? (await server(tools[0])).url : '');
      const page = await newPage();
      const press = (name) =>
        Promise.all([page.waitForEvent('load'), page.getByRole('button', { name }).click()]);
      const notices = () => page.locator('#notice').allTextContents();
      const panel = async () => JSON.parse(await page.locator('#session pre').textContent());
      const name = '<img src=x onerror=alert(1)> "张" 😀';

      await page.goto(url);
      const anonymous = await panel();
      await page.getByLabel('Name').fill(name);
      await press('Sign in');
      expect(await notices()).to.deep.equal([`Welcome, ${name}.`]);
      expect(await page.locator('#username').textContent()).to.equal(name);
      expect(await page.locator('img').count()).to.equal(0);
      expect((await panel()).session_id).to.not.equal(anonymous.session_id);
      expect(await page.evaluate(() => document.cookie)).to.equal('');
      if (tools[0]) {
        const { session_id } = await panel();
        const query = { mariadb: sql, postgres: pgSql }[tools[0]];
        expect(
          await query(`SELECT 1 FROM ci_sessions WHERE session_id = '${session_id}'`),
        ).to.have.length(1);
      }

      // The notice is set, and two images are asked for before the page that shows it.
      await page.evaluate(async () => {
        await fetch('/cart/assam', { method: 'POST', redirect: 'manual' });
        for (const src of ['/favicon.ico', '/missing.png']) {
          await new Promise((onerror) =>
            document.body.append(Object.assign(new Image(), { onerror, src })),
          );
        }
      });
      await page.reload();
      expect(await notices()).to.deep.equal(['Assam is in your cart.']);
      await page.reload();
      expect(await notices()).to.deep.equal([]);

      await press('Add Assam');
      expect(await page.locator('#cart').textContent()).to.include('2 × Assam');
      await press('Check out');
      expect((await notices())[0]).to.include('through two redirects');

      await press('Sign out');
      expect(await notices()).to.deep.equal(['You are signed out.']);
      await page.goBack();
      expect(await panel()).to.not.have.property('username');
    });
  });
}

/** A page on a site whose clock this process controls. */
async function openPage(newPage, settings, route) {
  const site = await startSite(settings);
  site.routes[''] = async (ctx) => {
    await route(ctx.session, ctx.query);
    ctx.body = ctx.session.all_userdata();
  };
  const page = await newPage();
  const visit = async (query = '') =>
    (await page.goto(`${site.server.url}/?${query}`)).json().catch(() => ({}));
  return { site, page, visit };
}

withChromium(['mariadb'], 'parallel fetches in Chromium', (newPage) => {
  it('keep the session and every write across an ID change', async () => {
    const storage = await MARIADB.prepare();
    const write = (session, { key }) => key && session.set_userdata(key, 1);
    const { site, page, visit } = await openPage(newPage, storage.settings, write);
    const before = await visit('key=user');
    clock.advance(3600);
    const seen = await page.evaluate(() =>
      Promise.all(
        Array.from({ length: 30 }, async (_, i) => {
          const response = await fetch(`/?key=k${i}`);
          return (await response.json()).user;
        }),
      ),
    );
    clock.advance(31);
    const after = await visit();
    expect(seen).to.deep.equal(Array(30).fill(1));
    expect(Object.keys(after)).to.have.length(4 + 1 + 30);
    expect(await storage.ids())
      .to.deep.equal([after.session_id])
      .and.not.include(before.session_id);
    expect(site.rejections).to.deep.equal([]);
  });
});

withChromium([], 'the largest cookie in Chromium', (newPage) => {
  it('is kept', async () => {
    const fill = async (session, { size }) => {
      for (let length = Number(size); length > 0; length--) {
        session.set_userdata('pad', 'x'.repeat(length));
        if (
          await session.sess_write().then(
            () => true,
            () => false,
          )
        )
          return;
      }
    };
    const { page, visit } = await openPage(newPage, {}, fill);
    const { pad } = await visit('size=3100');
    const [{ name, value }] = await page.context().cookies();
    expect(`${name}=${value}`.length).to.be.within(4095, 4096);
    expect((await visit()).pad).to.equal(pad);
  });
});
