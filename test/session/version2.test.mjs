import { expect } from 'chai';
import { clock } from '../support/clock.mjs';
import { AJAX, fixture } from '../support/site.mjs';
import { COOKIES, forEachDriver, LEGACY, SERVERS } from '../support/stores.mjs';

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
