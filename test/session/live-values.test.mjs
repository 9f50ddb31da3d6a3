import { expect } from 'chai';
import { sharedIn } from '../support/shared-stores.mjs';
import { signInTo } from '../support/site.mjs';
import {
  CI22_COOKIE,
  DRIVERS,
  forEachDriver,
  inEachVersion,
  inVersion,
} from '../support/stores.mjs';

const ALL = [...inEachVersion(DRIVERS), CI22_COOKIE, ...sharedIn(4)];

forEachDriver("the app's own objects", ALL, (open) => {
  /** The ways to add to a list by a call, of which only version 4 has the second. */
  const add = (session, key, entry) => {
    session.update_userdata(key, (list) => [...list, entry]);
    if (session.push) session.push(key, [entry]);
    else session.update_userdata(key, (list) => [...list, entry]);
  };

  it("do not carry one user's cart to the next", async () => {
    const site = await open();
    const EMPTY = [];
    const DEFAULTS = { theme: 'light' };
    for (const name of ['ada', 'bob']) {
      const browser = site.browser();
      await browser.visit((session) => {
        session.cart ??= EMPTY;
        add(session, 'cart', name);
        expect(session.cart).to.deep.equal([name, name]);
        session.get_userdata().options ??= DEFAULTS;
        session.update_userdata('options', (options) => ({ ...options, [name]: 1 }));
      });
      expect(await browser.get()).to.deep.include({
        cart: [name, name],
        options: { theme: 'light', [name]: 1 },
      });
    }
    expect([EMPTY, DEFAULTS]).to.deep.equal([[], { theme: 'light' }]);
  });

  for (const [how, share, expected] of [
    ['is', (session) => (session.order = session.cart), ['tea']],
    ['holds', (session) => (session.order = { lines: session.cart }), { lines: ['tea'] }],
    ['was given', (session) => (session.order.lines = session.cart), { id: 1, lines: ['tea'] }],
  ]) {
    it(`leave an item alone that ${how} the updated one's list`, async () => {
      const browser = await signInTo(open(), { cart: ['tea'], order: { id: 1 } });
      await browser.visit((session) => (share(session), add(session, 'cart', 'x')));
      expect(await browser.get()).to.deep.include({ cart: ['tea', 'x', 'x'], order: expected });
    });
  }

  it('belong to the other item alone once an update has parted them', async () => {
    const browser = await signInTo(open(), { cart: ['tea'] });
    await browser.visit((session) => {
      session.order = session.cart;
      session.update_userdata('cart', () => []);
      session.order.push('postage');
    });
    expect(await browser.get()).to.deep.include({ cart: [], order: ['tea', 'postage'] });
  });

  it('still have their later changes saved, until the item is set', async () => {
    const browser = (await open()).browser();
    await browser.visit((session) => {
      const user = (session.user = { name: 'a', roles: ['x'], gone: 1 });
      const list = (session.list = [1]);
      session.update_userdata('user', (old) => ({ ...old, age: 3, roles: [...old.roles, 'y'] }));
      add(session, 'list', 2);
      session.set_userdata('list', [0]);
      user.name = 'b';
      user.roles.push('z');
      delete user.gone;
      list.push(3);
    });
    expect(await browser.get()).to.deep.include({
      user: { name: 'b', roles: ['x', 'y', 'z'], age: 3 },
      list: [0],
    });
  });

  it('are not needed for a value that was read to follow an update', async () => {
    const browser = await signInTo(open(), { cart: [1] });
    await browser.visit((session) => {
      const { cart } = session;
      add(session, 'cart', 2);
      cart.push(3);
      add(session, 'cart', 4);
      expect(cart).to.equal(session.cart).and.deep.equal([1, 2, 2, 3, 4, 4]);
    });
    expect(await browser.get('cart')).to.deep.equal([1, 2, 2, 3, 4, 4]);
  });
});

forEachDriver('push() and get()', [...inVersion(4, DRIVERS), ...sharedIn(4)], (open) => {
  it('see a live value, and what a copy was is never changed', async () => {
    const browser = await signInTo(open(), { rows: [{ id: 1 }], map: { a: 1 } });
    await browser.visit((session) => {
      const { rows, map } = session;
      session.push('rows', [{ id: 2 }]);
      const copy = session.get('rows');
      rows[0].at = new Date(0);
      session.push('rows', [{ id: 3 }]);
      session.get('rows.2').id = 'a copy';
      for (const added of [{ b: 2 }, { a: 3 }, [4], [5]]) session.push('map', added);
      expect(map).to.deep.equal({ 0: 4, 1: 5, a: 3, b: 2 });
      expect([copy.length, session.get('rows.0.at'), session.get('rows.*.id')]).to.deep.equal([
        2,
        '1970-01-01T00:00:00.000Z',
        [1, 2, 3],
      ]);
    });
    expect(await browser.get()).to.deep.equal({
      rows: [{ id: 1, at: '1970-01-01T00:00:00.000Z' }, { id: 2 }, { id: 3 }],
      map: { 0: 4, 1: 5, a: 3, b: 2 },
    });
  });

  it('add each entry once in a prefetch, which sees other flashdata than is stored', async () => {
    const browser = await signInTo(open(), { list: [] });
    await browser.visit((session) => session.setFlashdata('notice', 'Hi'));
    const route = (s) => [1, 2].map((n) => (s.push('list', [n]), s.setTempdata(`t${n}`, n)));
    await browser.visit(route, { headers: { 'Sec-Purpose': 'prefetch' } });
    expect(await browser.visit((s) => [s.list, s.getFlashdata(), s.getTempKeys()])).to.deep.equal([
      [1, 2],
      { notice: 'Hi' },
      ['t1', 't2'],
    ]);
  });
});
