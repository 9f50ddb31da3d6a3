// What sess_lock costs: with no contention, for one user's parallel requests, and for other users
// while many requests wait for one session.
import { eventually } from '../support/servers.mjs';
import { times } from '../support/site.mjs';
import { emptyStores, interleave, startApp } from './rig.mjs';
import { against, describeRatios, median, printTable } from './statistics.mjs';
import { countTrips } from './trips.mjs';

/** On files and Redis, 'ci4' locks and writes as 'ci3' does. */
const NAMES = [
  'database',
  'PostgreSQL',
  'Redis',
  'files',
  'ci3, database',
  'ci3, PostgreSQL',
  'ci3, Redis',
  'ci3, files',
  'ci4, database',
  'ci4, PostgreSQL',
];
const LOCKED = { sess_lock: true };
const PARALLEL = 20;
/** The milliseconds for which the route `/add` waits. */
const ROUTE_TIME = 10;
const WAITING = 1000;

/** The µs that a write adds to a bare request, without and with the lock, and their ratio. */
async function compareWrites(bare, unlocked, locked) {
  const apps = [bare, unlocked, locked];
  for (const app of [unlocked, locked]) await app.warmUp('write');
  const [bareTurns, ...turns] = await interleave(
    apps.map((app) => () => app.load('write', 0.12)),
    12,
  );
  const [without, withLock] = turns.map((results) =>
    results.map(({ time }, round) => time - bareTurns[round].time),
  );
  const ratios = withLock.map((time, round) => time / without[round]);
  return [median(without).toFixed(0), median(withLock).toFixed(0), describeRatios(ratios, 2.5)];
}

async function compareTrips(name) {
  if (name.endsWith('files')) return ['none', 'none'];
  const without = await countTrips(name);
  return [without, against(without + 2, await countTrips(name, LOCKED), 0)];
}

/** How long one user's parallel additions to a cart take, on two processes. */
async function timeParallelRequests(pair) {
  const durations = [];
  for (let round = 0; round < 9; round++) {
    const cookie = await pair[0].signInOne();
    const start = performance.now();
    const sizes = await times(PARALLEL, (i) =>
      pair[i % 2].visit(`/add?wait=${ROUTE_TIME}`, cookie),
    );
    durations.push(performance.now() - start);
    if (Math.max(...sizes) !== PARALLEL) throw new Error('a line of the cart was lost');
  }
  // The first rounds warm up the second process.
  const measured = durations.slice(2);
  return [
    median(measured).toFixed(0),
    Math.max(...measured).toFixed(0),
    against(1.5, median(measured) / (PARALLEL * ROUTE_TIME)),
  ];
}

/** Other users' writes on `app`, while its requests wait for a session that `holder` has locked. */
async function timeOtherUsers(app, holder) {
  const timeWrites = async (turns) => {
    const [results] = await interleave([() => app.load('write', 0.12)], turns);
    return results.map(({ time }) => time);
  };
  const cookie = await app.signInOne();
  const before = await timeWrites(4);

  const holding = holder.visit('/hold', cookie);
  await holder.untilHolding();
  const waiting = [];
  // In batches, since the system drops connections that overflow the server's backlog.
  while (waiting.length < WAITING) {
    waiting.push(...Array.from({ length: 250 }, () => app.visit('/read', cookie)));
    await eventually(async () => {
      if ((await app.connections()) < waiting.length) throw new Error('the requests did not come');
    });
  }
  const outcomes = Promise.allSettled(waiting);
  const during = await timeWrites(8);
  await holder.letGo();
  await holding;
  const served = (await outcomes).filter(({ status }) => status === 'fulfilled').length;

  const usual = median([...before, ...(await timeWrites(4))]);
  return [
    usual.toFixed(0),
    median(during).toFixed(0),
    (median(during) / usual).toFixed(2),
    `${served} of ${WAITING}`,
  ];
}

export default async function measureLock() {
  const bare = await startApp('bare');
  await bare.signIn();
  await bare.warmUp('write');
  const rows = { writes: [], parallel: [], others: [] };
  for (const name of NAMES) {
    await emptyStores();
    const trips = await compareTrips(name);
    const [unlocked, locked] = [await startApp(name), await startApp(name, LOCKED)];
    await Promise.all([unlocked.signIn(), locked.signIn()]);
    rows.writes.push([name, ...(await compareWrites(bare, unlocked, locked)), ...trips]);
    await unlocked.stop();

    const { encryption_key, sess_save_path } = await locked.sharedSettings();
    const second = await startApp(name, { ...LOCKED, encryption_key, sess_save_path });
    // Requests wait in the same way in 'ci3' and 'ci4'.
    if (!name.startsWith('ci4'))
      rows.others.push([name, ...(await timeOtherUsers(locked, second))]);
    rows.parallel.push([name, ...(await timeParallelRequests([locked, second]))]);
    await Promise.all([locked.stop(), second.stop()]);
  }
  await bare.stop();

  printTable(
    'sess_lock: µs that a write adds, and its round trips (target: at most 2 more)',
    ['Store', 'Unlocked', 'Locked', 'Ratio (95% interval) ≤ target', 'Trips', 'Trips, locked'],
    rows.writes,
  );
  printTable(
    `sess_lock: ms for ${PARALLEL} parallel requests of one user, with a ${ROUTE_TIME} ms route`,
    ['Store', 'Median', 'Worst', `Multiple of ${PARALLEL * ROUTE_TIME} ms (target: 1.5)`],
    rows.parallel,
  );
  printTable(
    `sess_lock: µs for other users' writes, while ${WAITING} requests wait for one session`,
    ['Store', 'None waiting', 'Waiting', 'Ratio', 'Served afterwards'],
    rows.others,
  );
}
