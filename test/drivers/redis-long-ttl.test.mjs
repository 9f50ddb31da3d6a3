// Redis 7.2.4 turns a Lua number such as 100000000 into the argument 1e+8, which SET refuses.
import { expect } from 'chai';
import { SHARDED, sharedOn } from '../support/shared-stores.mjs';
import { set } from '../support/site.mjs';
import { forEachDriver, REDIS } from '../support/stores.mjs';

forEachDriver('a round sess_expiration', [sharedOn('redis', 3), SHARDED], (open) => {
  for (const sess_expiration of [100_000, 100_000_000]) {
    it(`of ${sess_expiration} is the TTL after a write and an ID change`, async () => {
      const site = await open({ sess_expiration });
      const browser = await site.signIn();
      await browser.visit(set('a', 1));
      await browser.visit((session) => session.sess_regenerate());
      expect(await browser.get()).to.include({ user: 7, a: 1 });
      const { client, prefix, ids } = site.storage;
      const ttl = await client.ttl(prefix + (await ids())[0]);
      expect(ttl).to.be.within(sess_expiration - 60, sess_expiration);
    });
  }

  // Every Redis writes a number of this size with an exponent.
  it('of 0 keeps a TTL of any size', async () => {
    const site = await open({ sess_expiration: 0 });
    const browser = await site.signIn();
    const { client, prefix, ids } = site.storage;
    const key = prefix + (await ids())[0];
    await client.pexpire(key, '200000000000000000');
    await browser.visit(set('a', 1));
    expect(await client.ttl(key)).to.be.closeTo(2e14, 60);
  });
});

forEachDriver('a SET that Redis refuses', [REDIS, sharedOn('redis', 3)], (open) => {
  it('does not delete the session at an ID change', async () => {
    const site = await open();
    const browser = await site.signIn();
    const { client } = site.storage;
    await client.acl('SETUSER', 'default', '-set');
    const response = await browser
      .request((session) => session.sess_regenerate())
      .finally(() => client.acl('SETUSER', 'default', '+set'));
    expect([response.status, await browser.get('user')]).to.deep.equal([503, 7]);
  });
});
