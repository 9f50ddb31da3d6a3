import { expect } from 'chai';
import { addLine } from '../support/locks.mjs';
import { sharedOn } from '../support/shared-stores.mjs';
import { middleware, set, thrown, times, warnings } from '../support/site.mjs';
import { FILES, forEachDriver, inEachVersion } from '../support/stores.mjs';

describe('the setting sess_lock', () => {
  for (const [settings, words] of [
    [{ sess_lock: true }, 'the cookie driver'],
    [{ sess_lock: () => false }, 'the cookie driver'],
    [{ sess_lock: true, sess_format: 'ci2.2', sess_use_database: true }, 'takes no lock'],
    [{ sess_lock: 'POST' }, 'true, false or a function'],
  ]) {
    it(`is refused with the reason: ${words}, ${typeof settings.sess_lock}`, () => {
      const error = thrown(() => middleware(settings));
      expect(error.code).to.equal('SESSION_CONFIG');
      expect(error.message).to.include(words);
    });
  }
});

forEachDriver('a function as sess_lock', [FILES], (open) => {
  const FAULTS = {
    throws: [() => JSON.parse('{'), 'JSON'],
    'returns a promise': [async () => true, 'cannot be async'],
    rejects: [() => Promise.reject(new Error('a fault')), 'cannot be async'],
  };
  for (const [how, [fault, words]] of Object.entries(FAULTS)) {
    it(`fails the request if it ${how}, and takes no lock`, async () => {
      const seen = warnings();
      const sess_lock = (ctx) => (ctx.path === '/fault' ? fault() : true);
      const site = await open({ sess_lock, sess_lock_timeout: 1 });
      const browser = await site.signIn();
      expect((await browser.request(set('a', 1), { path: '/fault' })).status).to.equal(500);
      expect(site.errors[0].message).to.include(words);
      expect([await browser.get('a'), seen()]).to.deep.equal([false, []]);
    });
  }
});

forEachDriver('without the lock', [...inEachVersion([FILES]), sharedOn('files', 3)], (open) => {
  /** The warnings when two requests read one session, and then both run their route. */
  async function warningsOf(first, second, items = { user: 7, cart: [0] }) {
    const seen = warnings();
    const site = await open();
    const browser = await site.signIn(items);
    for (let round = 0; round < 2; round++) {
      const requests = await times(2, () => browser.copy().begin());
      await requests[0].finish(first);
      await requests[1].finish(second);
    }
    return seen('message');
  }
  const append = (line) => (session) => session.update_userdata('cart', (cart) => [...cart, line]);

  const LOSSES = {
    'set_userdata()': addLine(2),
    'an assignment': (session) => (session.cart = [2]),
    'an edit of a live value': (session) => session.cart.push(2),
    'a value that is no array': set('cart', null),
  };
  for (const [how, route] of Object.entries(LOSSES)) {
    it(`an array that ${how} overwrites gives one warning`, async () => {
      const messages = await warningsOf(addLine(1), route);
      expect(messages).to.have.length(1);
      expect(messages[0]).to.match(/"cart".*update_userdata\(\).*sess_lock/);
    });
  }

  it('an object that both requests start gives the warning too', async () => {
    const messages = await warningsOf(set('cart', { a: 1 }), set('cart', { b: 1 }), { user: 7 });
    expect(messages).to.have.length(1);
  });

  const HARMLESS = {
    'update_userdata()': [append(1), append(2)],
    'another item': [set('a', [1]), addLine(2)],
    'a number': [set('user', 8), set('user', 9)],
    'the same value': [set('cart', [5]), set('cart', [5])],
    flashdata: [[1], [2]].map((value) => (session) => session.set_flashdata('errors', value)),
  };
  for (const [what, routes] of Object.entries(HARMLESS)) {
    it(`there is no warning for ${what}`, async () => {
      expect(await warningsOf(...routes)).to.deep.equal([]);
    });
  }
});
