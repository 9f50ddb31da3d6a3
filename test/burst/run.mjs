// npm run burst: the full form of burst.test.mjs.
import { installAndBuild } from '../../examples/setup.mjs';
import { installTools } from '../support/tools.mjs';

installTools(['mariadb', 'redis']);
installAndBuild();
const { cleanUp } = await import('../support/site.mjs');
const { CLUSTER, database, MARIADB, REDIS } = await import('../support/stores.mjs');
const { measureOverlap, runBursts, startPair } = await import('./burst.mjs');

const results = {};
for (const driver of [
  MARIADB,
  database('MyISAM', { table: { engine: 'MyISAM' } }),
  REDIS,
  CLUSTER,
]) {
  const pair = await startPair(driver);
  const tally = await runBursts(pair, 200);
  results[driver.title] = { ...tally, overlap: Number((await measureOverlap(pair)).toFixed(1)) };
  await cleanUp();
}
console.table(results);
const isClean = (r) =>
  r.logouts + r.lostWrites + r.errors + r.splitIds === 0 && r.records === r.users;
process.exit(Object.values(results).every(isClean) ? 0 : 1);
