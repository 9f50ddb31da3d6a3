/* global document, getComputedStyle, Image -- used inside the page */
import http from 'node:http';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect } from 'chai';
import Koa from 'koa';
import { startShop, withChromium } from '../support/chromium.mjs';
import { clock } from '../support/clock.mjs';
import { server } from '../support/machine.mjs';
import { pgSql } from '../support/postgres.mjs';
import { gate, listen, startSite, times } from '../support/site.mjs';
import { MARIADB, sql } from '../support/stores.mjs';

const NO_SCRIPTS = { javaScriptEnabled: false };
const REVOKED = 'You were signed out from another device.';
const EXPIRED = 'That page was out of date. Please try again.';

const button = (page, name) => page.getByRole('button', { name, exact: true });
const press = (page, name) => Promise.all([page.waitForEvent('load'), button(page, name).click()]);
const texts = (page, selector) => page.locator(selector).allInnerTexts();
const notice = async (page) => (await texts(page, '#notice')).join();
const cart = async (page) => (await page.locator('#cart').innerText()).replace(/\s+/g, ' ');

async function openShop(databaseUrl = '') {
  clock.restore();
  return (await startShop(databaseUrl)).url;
}

async function signIn(page, url, { name = 'Ada', remember = false } = {}) {
  await page.goto(url);
  await page.getByLabel('Name').fill(name);
  await page.getByLabel('Remember me').setChecked(remember);
  await press(page, 'Sign in');
}

/** A proxy that adds so many milliseconds to each round trip. Its responses also wait for `held`. */
async function startNetwork(target, delay) {
  const network = { held: undefined };
  const proxy = http.createServer(async (req, res) => {
    const body = Buffer.concat(await req.toArray());
    await sleep(delay / 2);
    const options = { method: req.method, headers: req.headers };
    const forwarded = http.request(target + req.url, options, async (response) => {
      await Promise.all([sleep(delay / 2), network.held]);
      response.pipe(res.writeHead(response.statusCode, response.headers));
    });
    forwarded.on('error', () => res.destroy()).end(body);
  });
  return Object.assign(network, { url: (await listen(proxy)).url });
}

for (const tools of [[], ['mariadb'], ['postgres']]) {
  withChromium(tools, `the example in Chromium (${tools[0] ?? 'files'})`, (newPage) => {
    it("lists a user's devices, and signs them out", async () => {
      const url = await openShop(tools[0] && (await server(tools[0])).url);
      const name = `Ada ${url}`;
      const userAgent = '<img src=x onerror=alert(1)>';
      const [laptop, phone] = [await newPage(), await newPage({ userAgent })];
      await signIn(laptop, url, { name, remember: true });

      for (const action of ['Sign out', 'Sign out everywhere else']) {
        await signIn(phone, url, { name });
        await laptop.goto(`${url}/devices`);
        const rows = await laptop.locator('#devices li').allTextContents();
        expect(rows).to.have.length(2);
        expect(rows.filter((row) => row.includes('An unknown browser'))).to.have.length(1);
        expect(rows.filter((row) => row.includes('This device'))).to.have.length(1);
        expect(await laptop.locator('img').count()).to.equal(0);

        await press(laptop, action);
        expect(await laptop.locator('#notice').textContent()).to.equal('Signed out 1 device.');
        expect(await laptop.locator('#devices li').count()).to.equal(1);
        await phone.reload();
        expect(await phone.locator('#notice').textContent()).to.include('from another device');
        expect(await phone.locator('#username').count()).to.equal(0);
      }
    });

    it('signs in, shops and signs out', async () => {
      const url = await openShop(tools[0] && (await server(tools[0])).url);
      const page = await newPage();
      const notices = () => page.locator('#notice').allTextContents();
      const panel = async () => JSON.parse(await page.locator('#session pre').textContent());
      const name = '<img src=x onerror=alert(1)> "张" 😀';

      await page.goto(url);
      const anonymous = await panel();
      await page.getByLabel('Name').fill(name);
      await press(page, 'Sign in');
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
        const form = document.querySelector('[aria-label="Add Assam"]').form;
        const body = new URLSearchParams(new FormData(form));
        await fetch(form.action, { method: 'POST', body, redirect: 'manual' });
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

      await press(page, 'Add Assam');
      expect(await page.locator('#cart').textContent()).to.include('2 × Assam');
      await press(page, 'Check out');
      expect((await notices())[0]).to.include('through two redirects');

      await press(page, 'Sign out');
      expect(await notices()).to.deep.equal(['You are signed out.']);
      await page.goBack();
      expect(await panel()).to.not.have.property('username');
    });

    it('places one order for checkouts that arrive together', async () => {
      const url = await openShop(tools[0] && (await server(tools[0])).url);
      const page = await newPage();
      await signIn(page, url, { name: `Ada ${url}` });
      await press(page, 'Add Assam');
      const [{ name, value }] = await page.context().cookies();
      const token = await page.locator('[name=csrf_test_name]').first().inputValue();
      const headers = { Cookie: `${name}=${value}`, 'X-CSRF-TOKEN': token };
      // A browser spreads its requests out, so these come from here, on connections that are open.
      await times(5, async () => (await fetch(`${url}/style.css`, { headers })).text());
      await times(5, () =>
        fetch(`${url}/checkout`, { method: 'POST', headers, redirect: 'manual' }),
      );
      await page.reload();
      expect(await notice(page)).to.include('Order 1 is placed.');
      await press(page, 'Add Assam');
      await press(page, 'Check out');
      expect(await notice(page)).to.include('Order 2 is placed.');
    });
  });
}

withChromium([], "the example's logins in Chromium", (newPage) => {
  it('guard the devices in any letter case', async () => {
    const [url, page] = [await openShop(), await newPage()];
    for (const path of ['/devices', '/Devices', '/DEVICES/']) {
      await page.goto(url + path);
      expect(await notice(page), path).to.equal('Sign in first.');
    }
    for (const path of ['/Devices/sign-out', '/Devices/sign-out-others', '/Checkout']) {
      await button(page, 'Add Assam').evaluate(({ form }, action) => (form.action = action), path);
      await press(page, 'Add Assam');
      expect(await notice(page), path).to.equal('Sign in first.');
    }
  });

  it('tell a browser once why it was signed out, whatever it does next', async () => {
    const [url, laptop, phone] = [await openShop(), await newPage(), await newPage()];
    await signIn(laptop, url);
    await laptop.goto(`${url}/devices`);
    const actions = {
      'a form': () => press(phone, 'Add Assam'),
      'a logout': () => press(phone, 'Sign out'),
      'a guard': () => phone.goto(`${url}/devices`),
      'a redirect': () => phone.goto(`${url}/receipt`),
      'a script, and then a form': async () => {
        await phone.evaluate(() => fetch('/missing'));
        await press(phone, 'Add Assam');
      },
    };
    for (const [name, act] of Object.entries(actions)) {
      await signIn(phone, url);
      await press(laptop, 'Sign out everywhere else');
      await act();
      expect(await notice(phone), name).to.equal(REVOKED);
      await phone.goto(url);
      expect(await notice(phone), name).to.equal('');
    }
  });

  it('outlast the browser only with "Remember me"', async () => {
    const url = await openShop();
    for (const remember of [false, true]) {
      const [page, reopened] = [await newPage(), await newPage()];
      await signIn(page, url, { remember });
      // A browser that closes keeps only the cookies that have an expiry.
      const kept = (await page.context().cookies()).filter(({ expires }) => expires > 0);
      const days = kept.map(({ expires }) => Math.round((expires - clock.now()) / 86400));
      expect(days).to.deep.equal(remember ? [30] : []);
      await reopened.context().addCookies(kept);
      await reopened.goto(url);
      expect(await texts(reopened, '#username')).to.deep.equal(remember ? ['Ada'] : []);
    }
  });

  it('outlast an update of the browser', async () => {
    const url = await openShop();
    const old = await newPage({ userAgent: 'Chrome/131.0' });
    await signIn(old, url, { remember: true });
    const storageState = await old.context().storageState();
    const updated = await newPage({ userAgent: 'Chrome/132.0', storageState });
    await updated.goto(url);
    expect(await texts(updated, '#username')).to.deep.equal(['Ada']);
  });

  it("are neither used nor ended by another site's form", async () => {
    const [url, page] = [await openShop(), await newPage()];
    await signIn(page, url);
    const form = `<form method="post" action="${url}/cart/assam"><button>Win</button></form>`;
    const other = await listen(new Koa().use((ctx) => (ctx.body = form)));
    // Another port is the same site, so the browser sends the cookie from there.
    for (const host of ['127.0.0.1', 'other.test']) {
      await page.goto(other.url.replace('127.0.0.1', host));
      await press(page, 'Win');
      expect(await notice(page), host).to.equal(EXPIRED);
      expect(await cart(page), host).to.include('Nothing yet.');
      expect(await texts(page, '#username'), host).to.deep.equal(['Ada']);
    }
  });
});

withChromium([], 'a double click in the example', (newPage) => {
  async function click({ mouse }, clickCount) {
    await mouse.down({ clickCount });
    await mouse.up({ clickCount });
  }

  async function openWithTea(delay, options) {
    const [network, page] = [await startNetwork(await openShop(), delay), await newPage(options)];
    const { url } = network;
    await page.goto(url);
    await press(page, 'Add Assam');
    await page.getByLabel('Name').fill('Ada');

    /** The second time comes before the first response, even on a busy machine. */
    async function twice(act) {
      const loaded = page.waitForEvent('load');
      network.held = gate();
      await act(1);
      await sleep(100);
      await act(2);
      network.held.open();
      await loaded;
    }
    async function doubleClick(name) {
      await button(page, name).hover();
      await twice((clickCount) => click(page, clickCount));
    }
    return { url, page, twice, doubleClick };
  }

  async function expectOneLogin(page, url) {
    expect(await texts(page, '#username')).to.deep.equal(['Ada']);
    expect(await cart(page)).to.include('1 × Assam');
    await page.goto(`${url}/devices`);
    expect(await texts(page, '#devices li')).to.have.length(1);
  }

  for (const delay of [120, 300]) {
    it(`signs in once, with ${delay} ms of delay`, async () => {
      const { url, page, doubleClick } = await openWithTea(delay);
      await doubleClick('Sign in');
      await expectOneLogin(page, url);
    });
  }

  it('does not sign out if its second half lands on the next page', async () => {
    const { url, page } = await openWithTea(0);
    await press(page, 'Sign in');
    await button(page, 'Sign out').hover();
    await click(page, 2);
    expect(await button(page, 'Sign out').isEnabled()).to.equal(true);
    await page.goto(url);
    await expectOneLogin(page, url);
  });

  it('signs in once if Enter is pressed twice', async () => {
    const { url, page, twice } = await openWithTea(300);
    await twice(() => page.keyboard.press('Enter'));
    await expectOneLogin(page, url);
  });

  it('on "Sign in" ends on a form that works, if scripts are off', async () => {
    const { page, doubleClick } = await openWithTea(300, NO_SCRIPTS);
    await doubleClick('Sign in');
    expect(await notice(page)).to.equal(EXPIRED);
    await page.getByLabel('Name').fill('Ada');
    await press(page, 'Sign in');
    expect(await notice(page)).to.equal('Welcome, Ada.');
  });

  for (const [delay, options] of [[120], [120, NO_SCRIPTS], [300, NO_SCRIPTS]]) {
    it(`places one order, with ${delay} ms of delay and scripts ${options ? 'off' : 'on'}`, async () => {
      const { page, doubleClick } = await openWithTea(delay, options);
      await press(page, 'Sign in');
      await doubleClick('Check out');
      expect(await notice(page)).to.include('Order 1 is placed.');
      expect(await cart(page)).to.include('Nothing yet.');
    });
  }
});

withChromium([], "the example's pages in Chromium", (newPage) => {
  it('fit a phone that is 320 px wide', async () => {
    const [url, laptop] = [await openShop(), await newPage()];
    const phone = await newPage({ viewport: { width: 320, height: 640 } });
    const cutOff = () =>
      phone
        .locator('body *')
        .evaluateAll((all) =>
          all.filter((e) => e.getBoundingClientRect().right > 320).map((e) => e.outerHTML),
        );
    const name = 'W'.repeat(60);
    await phone.goto(url);
    await press(phone, 'Add Oolong');
    expect(await cutOff()).to.deep.equal([]);
    await signIn(laptop, url, { name });
    await signIn(phone, url, { name });
    expect(await cutOff()).to.deep.equal([]);
    await phone.goto(`${url}/devices`);
    expect(await cutOff()).to.deep.equal([]);
  });

  it("show the cart's total, and remove a tea", async () => {
    const [url, page] = [await openShop(), await newPage()];
    await page.goto(url);
    for (const tea of ['Sencha', 'Sencha', 'Oolong']) await press(page, `Add ${tea}`);
    expect(await cart(page)).to.include('Total $28.40');
    await press(page, 'Remove Sencha');
    expect(await cart(page))
      .to.include('Total $11.40')
      .and.not.include('Sencha');
    await press(page, 'Remove Oolong');
    expect(await cart(page)).to.include('Nothing yet.');
  });

  it('tell a refusal from a success', async () => {
    const [url, page] = [await openShop(), await newPage()];
    const look = () =>
      page.locator('#notice').evaluate((e) => [e.role, getComputedStyle(e).backgroundColor]);
    await page.goto(url);
    await press(page, 'Add Assam');
    const [successRole, successColour] = await look();
    await press(page, 'Check out');
    const [refusalRole, refusalColour] = await look();
    expect([successRole, refusalRole]).to.deep.equal(['status', 'alert']);
    expect(refusalColour).to.not.equal(successColour);
  });

  it('show a device as a browser and a system', async () => {
    const blink = 'AppleWebKit/537.36 (KHTML, like Gecko) Chrome/131.0.0.0';
    const webKit = 'AppleWebKit/605.1.15 (KHTML, like Gecko) Version/17.5';
    const mac = 'Macintosh; Intel Mac OS X 10_15_7';
    const agents = {
      'Chrome on Android': `(Linux; Android 10; K) ${blink} Mobile Safari/537.36`,
      'Edge on Windows': `(Windows NT 10.0; Win64; x64) ${blink} Safari/537.36 Edg/131.0.0.0`,
      'Edge on macOS': `(${mac}) ${blink} Safari/537.36 Edg/131.0.0.0`,
      'Firefox on Linux': '(X11; Linux x86_64; rv:133.0) Gecko/20100101 Firefox/133.0',
      'Safari on iOS': `(iPhone; CPU iPhone OS 17_5 like Mac OS X) ${webKit} Mobile/15E148 Safari/604.1`,
    };
    const url = await openShop();
    let page;
    for (const agent of Object.values(agents)) {
      page = await newPage({ userAgent: `Mozilla/5.0 ${agent}` });
      await signIn(page, url);
    }
    await page.goto(`${url}/devices`);
    const names = (await texts(page, '#devices li')).map((row) => row.split('\n')[0]);
    expect(names).to.have.members(Object.keys(agents));
  });
});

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
