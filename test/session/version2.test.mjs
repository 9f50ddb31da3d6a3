import { expect } from 'chai';
import { clock } from '../support/clock.mjs';
import { AJAX, fixture, set } from '../support/site.mjs';
import {
  CI22_COOKIE,
  CI22_DATABASE,
  COOKIES,
  DRIVERS,
  forEachDriver,
  LEGACY,
  MARIADB,
  SERVERS,
  sql,
} from '../support/stores.mjs';

forEachDriver('does what CodeIgniter did', [...COOKIES, ...SERVERS, ...LEGACY], (open, driver) => {
  for (const { name, config, requests } of fixture('recorded/ci2-behaviour')) {
    it(name, async () => {
      const browser = (await open(config)).browser();
      const ids = [];
      const normalize = (key, value) => {
        if (key === 'user_data' && value === '' && LEGACY.includes(driver)) return undefined;
        if (typeof value !== 'string' || !/^[0-9a-f]{32}$/.test(value)) return value;
        if (!ids.includes(value)) ids.push(value);
        return `<id ${ids.indexOf(value) + 1}>`;
      };

      for (const { now, ip, user_agent, ajax, calls, results } of requests) {
        clock.set(now);
        const headers = {
          'X-Forwarded-For': ip,
          'User-Agent': user_agent,
          ...(ajax && AJAX.headers),
        };
        const got = await browser.visit(
          (session) => calls.map(([method, ...args]) => session[method](...args)),
          { headers },
        );
        expect(JSON.parse(JSON.stringify(got, normalize))).to.deep.equal(results);
      }
    });
  }
});

const RESERVED_LATER = ['vars', 'plain_keys', 'moving', 'last_regenerate', 'koa_grace'].map(
  (name) => `__ci_${name}`,
);

forEachDriver('names that later versions use', [...DRIVERS, CI22_COOKIE, CI22_DATABASE], (open) => {
  it('are ordinary keys, whatever their value', async () => {
    const site = await open();
    for (const value of ['text', 5, [1], { a: 1 }, { user: 'old' }, { user: clock.now() - 1 }]) {
      const items = { user: 7, ...Object.fromEntries(RESERVED_LATER.map((key) => [key, value])) };
      const browser = await site.signIn(items);
      for (let n = 0; n < 3; n++) {
        const both = await browser.visit((s) => ((s.n = n), [s.all_userdata(), { ...s }]));
        for (const all of both) expect(all).to.deep.include(items);
      }
    }
  });
});

forEachDriver('an item named __ci_vars that 1.0 stored', [MARIADB], (open) => {
  it('is still there, also once an item has the name of one of its entries', async () => {
    const site = await open();
    for (const value of ['text', { user: 1 }, { user: 'old', other: true }, { later: 'old' }]) {
      const browser = await site.signIn();
      const body = { v: 1, created: clock.now(), items: { user: 7, __ci_vars: value } };
      const table = site.storage.settings.sess_table_name;
      await sql('UPDATE ?? SET user_data = ?', [table, JSON.stringify(body)]);
      await browser.visit(set('later', 1));
      expect(await browser.get()).to.deep.include({ ...body.items, later: 1 });
    }
  });
});
