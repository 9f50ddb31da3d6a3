import { expect } from 'chai';
import { SHARED } from '../support/shared-stores.mjs';
import { signInTo, times } from '../support/site.mjs';
import { forEachDriver, inEachVersion, inVersion, SERVERS } from '../support/stores.mjs';

async function inParallel(open, items, route) {
  const sites = [await open(), await open()];
  const browser = await sites[0].signIn(items);
  const requests = await times(20, (i) => browser.begin({ site: sites[i % 2] }));
  await times(20, (i) => requests[i].finish((session) => route(session, i)));
  return browser;
}

forEachDriver('update_userdata()', [...inEachVersion(SERVERS), ...SHARED], (open) => {
  it('loses no parallel change, over several saves', async () => {
    const browser = await inParallel(open, { user: 7 }, async (session) => {
      session.update_userdata('n', (n) => (n || 0) + 1);
      await session.sess_write();
      for (const add of [10, 100]) session.update_userdata('n', (n) => n + add);
    });
    expect(await browser.get('n')).to.equal(20 * 111);
  });

  it("fails the request with the function's own error, if that throws at commit", async () => {
    const site = await open();
    const browser = await site.signIn({ stock: 1 });
    const soldOut = Object.assign(new Error('sold out'), { status: 409 });
    const take = (session) =>
      session.update_userdata('stock', (stock) => {
        if (stock === 0) throw soldOut;
        return stock - 1;
      });
    const slow = await browser.begin();
    await browser.visit(take);
    expect((await slow.finish(take)).status).to.equal(409);
    expect([site.errors, await browser.get('stock')]).to.deep.equal([[soldOut], 0]);
  });
});

forEachDriver('parallel requests', inVersion(4, SERVERS), (open) => {
  it('land every push, and every mark', async () => {
    const browser = await inParallel(open, { list: [] }, (session, i) => {
      session.push('list', [i]);
      session.setFlashdata(`f${i}`, i);
      session.setTempdata(`t${i}`, i);
    });
    const all = await browser.visit((s) => [s.list, s.getFlashKeys(), s.getTempKeys()]);
    expect(all.map((list) => new Set(list).size)).to.deep.equal([20, 20, 20]);
  });

  it('keep flashdata that others have aged away meanwhile', async () => {
    const browser = await signInTo(open());
    await browser.visit((session) => session.setFlashdata('notice', 'Saved'));
    const slow = await browser.begin();
    for (let i = 0; i < 2; i++) await browser.visit();
    await slow.finish((session) => session.keepFlashdata());
    expect(await browser.visit((session) => session.getFlashdata())).to.deep.equal({
      notice: 'Saved',
    });
  });
});
