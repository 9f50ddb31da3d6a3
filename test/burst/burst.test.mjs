import { expect } from 'chai';
import { describeWith } from '../support/machine.mjs';
import { CLUSTER, inVersion, MARIADB, REDIS } from '../support/stores.mjs';
import { runBursts, startPair } from './burst.mjs';

for (const driver of [
  MARIADB,
  REDIS,
  CLUSTER,
  ...inVersion(3, [MARIADB]),
  ...inVersion(4, [REDIS]),
]) {
  describeWith(driver.tools, `two server processes (${driver.title})`, () => {
    it('lose nothing in bursts of 50 requests across an ID change', async () => {
      const tally = await runBursts(await startPair(driver), 8);
      expect(tally).to.include({ logouts: 0, lostWrites: 0, errors: 0, splitIds: 0, records: 8 });
    });
  });
}
