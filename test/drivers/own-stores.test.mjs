// A user's own driver or store that does not do its part.
import { expect } from 'chai';
import { DatabaseDriver, FilesDriver, StoreDriver } from 'koa-ci-session';
import { middleware, thrown } from '../support/site.mjs';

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
