import { expect } from 'chai';
import { clock } from '../support/clock.mjs';
import { AJAX, set } from '../support/site.mjs';
import { FILES, forEachDriver, MARIADB, OWN_STORE, POSTGRES, REDIS } from '../support/stores.mjs';

const REFRESHES = {
  'IDs never change': { settings: { sess_time_to_update: 0 } },
  'the requests are AJAX': { settings: { sess_time_to_update: 60 }, options: AJAX },
  'the session has a lifetime of its own': {
    settings: { sess_expiration: 7200, sess_time_to_update: 3000 },
    lifetime: 900,
  },
};

forEachDriver('a slow write', [MARIADB, POSTGRES, REDIS, FILES, OWN_STORE], (open) => {
  for (const [when, { settings, options, lifetime = null }] of Object.entries(REFRESHES)) {
    it(`does not undo a parallel refresh when ${when}`, async () => {
      const site = await open({ ci_version: 3, sess_expiration: 900, ...settings });
      const browser = await site.signIn();
      await browser.visit((session) => session.set_expiration(lifetime));
      clock.advance(100);
      await browser.get('user', options);
      const slow = await browser.copy().begin(options);
      clock.advance(300);
      await browser.get('user', options);
      await slow.finish(set('late', 1));
      clock.advance(899);
      expect(await browser.get()).to.include({ user: 7, late: 1 });
    });
  }
});
