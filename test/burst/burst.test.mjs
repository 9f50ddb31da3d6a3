import { expect } from 'chai';
import { describeWith } from '../support/machine.mjs';
import { SHARED, sharedOn } from '../support/shared-stores.mjs';
import {
  CLUSTER,
  FILES,
  inVersion,
  MARIADB,
  PGBOUNCER,
  POSTGRES,
  REDIS,
} from '../support/stores.mjs';
import {
  runBursts,
  runBurstsDuringMove,
  runBurstsWithPhp,
  runRollingDeploy,
  startPair,
} from './burst.mjs';
import { runCarts, runCartsWithPhp } from './carts.mjs';
import { runLoginsWithDestroy } from './logins.mjs';

const CLEAN = { logouts: 0, lostWrites: 0, errors: 0, splitIds: 0, records: 8 };

for (const driver of [
  MARIADB,
  POSTGRES,
  PGBOUNCER,
  REDIS,
  CLUSTER,
  FILES,
  ...inVersion(3, [MARIADB]),
  ...inVersion(4, [REDIS]),
]) {
  describeWith(driver.tools, `two server processes (${driver.title})`, () => {
    it('lose nothing in bursts of 50 requests across an ID change', async () => {
      expect(await runBursts(await startPair(driver), 8)).to.include({ ...CLEAN, unchangedIds: 0 });
    });

    it('end or list each of 20 logins that race with destroy()', async () => {
      const clean = { errors: 0, revived: 0, unlisted: 0, miscounted: 0 };
      expect(await runLoginsWithDestroy(driver, 4)).to.include(clean);
    });
  });
}

for (const driver of [
  sharedOn('files', 3),
  sharedOn('mariadb', 4),
  sharedOn('postgres', 3),
  sharedOn('postgres', 4),
  sharedOn('redis', 3),
]) {
  describeWith([...driver.tools, 'php'], `two server processes and PHP (${driver.title})`, () => {
    it('lose nothing in bursts of 50 writes', async () => {
      expect(await runBurstsWithPhp(driver, 8)).to.include(CLEAN);
    });
  });
}

for (const driver of [MARIADB, POSTGRES, PGBOUNCER, REDIS, CLUSTER, FILES]) {
  describeWith(driver.tools, `two server processes with sess_lock (${driver.title})`, () => {
    it('keep each of 20 lines added to one cart across an ID change', async () => {
      expect(await runCarts(driver, 3)).to.include({ ...CLEAN, records: 3, unchangedIds: 0 });
    });
  });
}

for (const driver of SHARED) {
  const title = `two server processes with sess_lock, and PHP (${driver.title})`;
  describeWith([...driver.tools, 'php'], title, () => {
    it('keep each of 20 lines added to one cart', async () => {
      expect(await runCartsWithPhp(driver, 3)).to.include({ ...CLEAN, records: 3 });
    });
  });
}

for (const [from, to] of [
  [FILES, REDIS],
  [REDIS, MARIADB],
  [MARIADB, FILES],
  [MARIADB, POSTGRES],
]) {
  describeWith(
    [...from.tools, ...to.tools],
    `two server processes (${from.title} to ${to.title})`,
    () => {
      it('lose nothing in bursts of 50 requests during a move', async () => {
        expect(await runBurstsDuringMove(from, to, 8)).to.include({
          ...CLEAN,
          revived: 0,
          oldRecords: 0,
        });
      });

      it('lose nothing in the second step of a rolling deploy', async () => {
        const clean = { logouts: 0, lostWrites: 0, errors: 0, revived: 0 };
        expect(await runRollingDeploy(from, to, 8)).to.include(clean);
      });
    },
  );
}
