// npm run burst: the full form of burst.test.mjs.
import { installAndBuild } from '../../examples/setup.mjs';
import { installTools } from '../support/tools.mjs';

installTools(['mariadb', 'postgres', 'redis', 'php']);
installAndBuild();
const { cleanUp } = await import('../support/site.mjs');
const { SHARED, sharedOn } = await import('../support/shared-stores.mjs');
const { CLUSTER, database, FILES, MARIADB, PGBOUNCER, POSTGRES, REDIS } =
  await import('../support/stores.mjs');
const {
  measureOverlap,
  runBursts,
  runBurstsDuringMove,
  runBurstsWithPhp,
  runRollingDeploy,
  startPair,
} = await import('./burst.mjs');

const { runCarts, runCartsWithPhp } = await import('./carts.mjs');
const { runLoginsWithDestroy } = await import('./logins.mjs');

const USERS = 200;
/** Fewer, since each user's locked requests run one at a time. */
const LOCKED_USERS = 40;
const runs = {};
for (const driver of [
  MARIADB,
  database('MyISAM', { table: { engine: 'MyISAM' } }),
  POSTGRES,
  PGBOUNCER,
  REDIS,
  CLUSTER,
  FILES,
]) {
  runs[`${driver.title}, logins`] = () => runLoginsWithDestroy(driver, USERS);
  runs[`${driver.title}, lock`] = () => runCarts(driver, LOCKED_USERS);
  runs[driver.title] = async () => {
    const pair = await startPair(driver);
    return {
      ...(await runBursts(pair, USERS)),
      overlap: Number((await measureOverlap(pair)).toFixed(1)),
    };
  };
}
for (const driver of SHARED) {
  runs[`${driver.title}, with PHP`] = () => runBurstsWithPhp(driver, USERS);
  runs[`${driver.title}, with PHP, lock`] = () => runCartsWithPhp(driver, LOCKED_USERS);
}
const STORES = [MARIADB, POSTGRES, REDIS, FILES];
const moves = STORES.flatMap((from) => STORES.filter((to) => to !== from).map((to) => [from, to]));
for (const [from, to] of [...moves, [sharedOn('files', 3), REDIS]]) {
  runs[`${from.title} to ${to.title}`] = () => runBurstsDuringMove(from, to, USERS);
  runs[`${from.title} to ${to.title}, rolling`] = () => runRollingDeploy(from, to, USERS);
}

const results = {};
// Words on the command line pick the runs whose titles have them all.
const chosen = Object.entries(runs).filter(([title]) =>
  process.argv.slice(2).every((word) => title.includes(word)),
);
for (const [title, run] of chosen) {
  results[title] = await run().finally(cleanUp);
  const counts = Object.entries(results[title]).map(([name, count]) => `${name} ${count}`);
  console.log(`${title}: ${counts.join(', ')}`);
}
const FAULTS = [
  'logouts',
  'lostWrites',
  'errors',
  'splitIds',
  'revived',
  'oldRecords',
  'unlisted',
  'miscounted',
];
const isClean = ({ users, records = users, ...result }) =>
  records === users && !FAULTS.some((name) => result[name]);
process.exit(Object.values(results).every(isClean) ? 0 : 1);
