// A user's own driver classes.
import { expect } from 'chai';
import { CI_Session, CookieDriver, DatabaseDriver, FilesDriver, StoreDriver } from 'koa-ci-session';
import { middleware, startSite, thrown } from '../support/site.mjs';
import { ownStore } from '../support/stores.mjs';

describe('a driver whose openStore() gives no store', () => {
  const RESULTS = {
    undefined: () => {},
    null: () => null,
    'a boolean': () => false,
    'a promise': async () => ({}),
    'an object': () => ({}),
  };
  for (const Base of [StoreDriver, DatabaseDriver, FilesDriver]) {
    for (const [what, openStore] of Object.entries(RESULTS)) {
      it(`is refused at the start: ${what}, from a ${Base.name}`, () => {
        class Forgetful extends Base {
          static openStore = openStore;
        }
        const error = thrown(() => middleware({ sess_driver: Forgetful }));
        expect(error.code).to.equal('SESSION_CONFIG');
        expect(error.message).to.include(`Forgetful.openStore() returned ${what}`);
      });
    }
  }

  it('is refused in sess_previous too', () => {
    class Forgetful extends StoreDriver {
      static openStore() {}
    }
    const error = thrown(() => middleware({ sess_previous: { sess_driver: Forgetful } }));
    expect(error.message).to.match(/^In sess_previous: Forgetful.openStore\(\) returned/);
  });
});

describe('a class as sess_driver', () => {
  it('keeps its sessions in a store if it extends CookieDriver and opens one', async () => {
    const records = new Map();
    class WithStore extends CookieDriver {
      static openStore = ownStore(records).openStore;
    }
    const site = await startSite({ sess_driver: WithStore });
    const browser = await site.signIn();
    expect([await browser.get('user'), records.size]).to.deep.equal([7, 1]);
  });

  it('is refused if it extends no driver, or opens no store', () => {
    class Bare extends CI_Session {
      static openStore = ownStore(new Map()).openStore;
    }
    for (const sess_driver of [Bare, StoreDriver, class extends StoreDriver {}, class {}]) {
      expect(thrown(() => middleware({ sess_driver })).message).to.include('must extend');
    }
  });
});
