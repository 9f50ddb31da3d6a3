// How gc() and the collection that requests start get along.
import { expect } from 'chai';
import { StoreDriver } from 'koa-ci-session';
import { gate, startSite } from '../support/site.mjs';
import { OWN_STORE } from '../support/stores.mjs';

/** A site whose first call of `collect()` waits for `firstCall`. Each call deletes one of `count`. */
async function siteWithExpired(count, firstCall) {
  const { sess_driver } = (await OWN_STORE.prepare()).settings;
  const calls = [];
  let left = count;
  class Collecting extends StoreDriver {
    static openStore(settings) {
      return Object.assign(sess_driver.openStore(settings), {
        async collect() {
          calls.push('start');
          if (calls.length === 1) await firstCall;
          calls.push('end');
          if (left === 0) return 0;
          left--;
          return 1;
        },
      });
    }
  }
  return { site: await startSite({ sess_driver: Collecting }), calls };
}

describe('gc(), while a collection runs behind requests', () => {
  it('takes over after the step under way, and leaves nothing running', async () => {
    const firstCall = gate();
    const { site, calls } = await siteWithExpired(3, firstCall);
    const browser = await site.signIn();
    const collecting = site.sessions.gc();
    expect(await browser.get('user')).to.equal(7);
    expect(calls).to.deep.equal(['start']);
    firstCall.open();
    expect(await collecting).to.equal(2);
    await site.sessions.close();
    expect(calls.join(' ')).to.equal('start end start end start end start end');
  });

  it('does its own work if that step fails, which is reported', async () => {
    const firstCall = gate();
    const failing = firstCall.then(() => Promise.reject(new Error('lost')));
    const { site } = await siteWithExpired(3, failing);
    await site.signIn();
    const collecting = site.sessions.gc();
    firstCall.open();
    expect(await collecting).to.equal(3);
    expect(site.codes()).to.deep.equal(['SESSION_STORE_UNAVAILABLE']);
  });
});
