import { expect } from 'chai';
import { onCleanUp, thrown } from '../support/site.mjs';
import { CI22_COOKIE, forEachDriver, SIGNED } from '../support/stores.mjs';

forEachDriver('toJSON()', [SIGNED, CI22_COOKIE], (open) => {
  it('is called on a bigint and on a function, as JSON.stringify() calls it', async () => {
    const browser = (await open()).browser();
    await browser.visit((session) => {
      expect(thrown(() => (session.id = 1n)).message).to.include('bigint');
      onCleanUp(() => delete BigInt.prototype.toJSON);
      BigInt.prototype.toJSON = function () {
        return this.toString();
      };
      session.id = 2n ** 64n;
      session.set_userdata('user', { ids: [1n] });
      session.user.role = Object.assign(() => {}, { toJSON: () => 'editor' });
    });
    expect(await browser.get()).to.deep.include({
      id: '18446744073709551616',
      user: { ids: ['1'], role: 'editor' },
    });
  });
});
