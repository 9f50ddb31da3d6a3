// What list() and destroy() cost, by the size of the store and by the user's own sessions.
import { ciSession } from '../../dist/lib/index.mjs';
import { addRows } from './growth.mjs';
import { createTable, db, interleave, redis, stores } from './rig.mjs';
import { describeRatios, median, printTable } from './statistics.mjs';

const ROUNDS = 31;
const ADD_KEYS =
  "for i = ARGV[1], ARGV[2] do redis.call('SET', 'other:' .. i, string.rep('x', 240)) end";

/** Each gives the settings of a store that has this many other sessions. */
const STORES = {
  async MariaDB(count) {
    const sess_table_name = `users_${count}`;
    await createTable(sess_table_name);
    await addRows(sess_table_name, count, 0);
    return { sess_driver: 'database', database: stores.database, sess_table_name };
  },
  async Redis(count) {
    const number = count > 10_000 ? 2 : 1;
    await redis.select(number);
    for (let from = 0; from < count; from += 10_000)
      await redis.eval(ADD_KEYS, 0, from, from + 9999);
    await redis.select(0);
    return { sess_driver: 'redis', redis: `${stores.redis}/${number}` };
  },
};

let lastUser = 0;

/** The µs that each call takes, for a new user with this many sessions. */
async function timeCalls(sessions, count) {
  const user = ++lastUser;
  for (let i = 0; i < count; i++) await sessions.issue({ user });
  const times = {};
  for (const call of ['list', 'destroy']) {
    const start = performance.now();
    const result = await sessions[call](user);
    times[call] = (performance.now() - start) * 1000;
    if ((result.length ?? result) !== count) throw new Error(`${call}() missed a session`);
  }
  return times;
}

export default async function measureUserCalls() {
  const rows = [];
  for (const [name, prepare] of Object.entries(STORES)) {
    const open = async (count) =>
      ciSession({
        config_file: false,
        encryption_key: 'k'.repeat(32),
        sess_user_key: 'user',
        ...(await prepare(count)),
      });
    const [small, large] = [await open(10_000), await open(1_000_000)];
    const [base, amongMore, withMore] = await interleave(
      [() => timeCalls(small, 10), () => timeCalls(large, 10), () => timeCalls(small, 100)],
      ROUNDS,
    );
    for (const call of ['list', 'destroy']) {
      const ratios = (runs) => runs.map((times, round) => times[call] / base[round][call]);
      const time = median(base.map((times) => times[call])).toFixed(0);
      rows.push([
        name,
        `${call}()`,
        time,
        describeRatios(ratios(amongMore)),
        describeRatios(ratios(withMore)),
      ]);
    }
    await Promise.all([small.close(), large.close()]);
  }
  await db.query('DROP TABLE users_10000, users_1000000');
  await redis.flushall();
  printTable(
    "A user's 10 sessions among 10,000, and multiples of that (95% interval)",
    ['Store', 'Call', 'µs', 'Among 1,000,000', 'With 100 sessions'],
    rows,
  );
}
