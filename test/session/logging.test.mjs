import { format, inspect } from 'node:util';
import { expect } from 'chai';
import { sharedIn } from '../support/shared-stores.mjs';
import { KEY, rejection, signInTo } from '../support/site.mjs';
import { DRIVERS, forEachDriver, inVersion, SIGNED } from '../support/stores.mjs';

const PASSWORD = 'a-password-in-a-url';
const DEEP = { depth: 12, showHidden: true, showProxy: true, maxStringLength: null };

forEachDriver('logging', [...DRIVERS, ...inVersion(4, [SIGNED]), ...sharedIn(3)], (open) => {
  it('shows the items, and changes nothing', async () => {
    const browser = await signInTo(open(), { user: 7, cart: ['tea'] });
    const { headers } = await browser.request((session) => format(session));
    expect(headers).to.not.have.property('cache-control');
    await browser.visit((session) => {
      session.cart.push('milk');
      for (const logged of [session, session.get_userdata()]) {
        for (const text of [format(logged), format('%o', logged), inspect({ logged })]) {
          expect(text).to.match(/user: 7,\s+cart: \[ 'tea', 'milk'/);
          expect(text).to.not.include(session.session_id);
        }
      }
    });
  });

  it('shows no key or password of a session, a context, the middleware or an error', async () => {
    const database = `mysql://app:${PASSWORD}@127.0.0.1:1/shop`;
    const site = await open({
      encryption_key: KEY,
      sess_previous: { sess_driver: 'database', database },
    });
    const browser = await site.signIn({ cart: [] });
    const error = await rejection(site.sessions.ready());
    await browser.visit((session, ctx) => {
      session.cart.push(1);
      for (const logged of [session, session.get_userdata(), ctx, site.sessions, error]) {
        for (const customInspect of [true, false]) {
          const text = inspect(logged, { ...DEEP, customInspect });
          expect([text.includes(KEY), text.includes(PASSWORD)]).to.deep.equal([false, false]);
        }
      }
    });
  });
});
