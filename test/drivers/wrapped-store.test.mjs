// A user's store that wraps one of ours, and passes on only the methods that release 1.1 named.
import { expect } from 'chai';
import { DatabaseDriver, FilesDriver, StoreDriver } from 'koa-ci-session';
import { clock } from '../support/clock.mjs';
import { sharedOn } from '../support/shared-stores.mjs';
import { readBack, startSite, times, warnings } from '../support/site.mjs';
import { FILES, forEachDriver, MARIADB, POSTGRES } from '../support/stores.mjs';

const wrapping = (Driver) =>
  class extends StoreDriver {
    static openStore(settings) {
      const inner = Driver.openStore(settings);
      return {
        read: (ids, deadline) => inner.read(ids, deadline),
        insert: (record, ttl, deadline) => inner.insert({ ...record }, ttl, deadline),
        replace: (previous, next, ttl, deadline) => inner.replace(previous, next, ttl, deadline),
        remove: (id, deadline) => inner.remove(id, deadline),
        collect: (before, limit, deadline) => inner.collect(before, limit, deadline),
        close: async (deadline) => inner.close?.(deadline),
      };
    }
  };

for (const [driver, Driver] of [
  [FILES, FilesDriver],
  [MARIADB, DatabaseDriver],
  [POSTGRES, DatabaseDriver],
]) {
  forEachDriver('a store that wraps ours', [driver], (open) => {
    it('collects the expired records, and keeps the live one', async () => {
      const site = await open({ sess_driver: wrapping(Driver) });
      await times(600, () => site.sessions.issue({ user: 1 }));
      clock.advance(7000);
      const cookie = await site.sessions.issue({ user: 7 });
      clock.advance(201);
      expect(await site.sessions.gc()).to.equal(600);
      expect(await site.storage.ids()).to.have.length(1);
      expect(await site.browser(cookie).get('user')).to.equal(7);
    });
  });
}

describe("a subclass's own openStore(), in a format of PHP's", () => {
  it('is reported as unused', async () => {
    const seen = warnings();
    class Wrapped extends FilesDriver {
      static openStore = wrapping(FilesDriver).openStore;
    }
    const site = await startSite({
      ...(await sharedOn('files', 3).prepare()).settings,
      sess_driver: Wrapped,
    });
    expect(await readBack(site, 'user')).to.equal(7);
    expect(seen('message').join()).to.include('openStore() of your sess_driver class is not used');
  });
});
