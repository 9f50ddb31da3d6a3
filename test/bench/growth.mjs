import { createTable, db, emptyStores, interleave, postgres, startApp } from './rig.mjs';
import { against, median, printTable } from './statistics.mjs';

const ROUNDS = 31;
const DRIVERS = ['signed cookie', 'encrypted cookie', 'database', 'PostgreSQL', 'Redis', 'files'];
const NEWER = [
  'version 3, properties',
  'ci3, files',
  'ci3, database',
  'ci4, database',
  'ci3, Redis',
];

/** For each app, the µs that a request took in each round. */
async function timesByRound(apps, workload) {
  for (const app of apps) await app.warmUp(workload);
  const results = await interleave(
    apps.map((app) => () => app.load(workload, 0.15)),
    ROUNDS,
  );
  return results.map((rounds) => rounds.map(({ time }) => time));
}

/** Rows of about the size of a signed-in user's, `age` seconds old. */
export function addRows(table, count, age) {
  return db.query(
    `INSERT INTO ?? SELECT MD5(CONCAT(?, seq)) AS id, '127.0.0.1', REPEAT('a', 100),
      UNIX_TIMESTAMP() - ? - seq % 600, REPEAT('x', 240) FROM ?? ORDER BY id`,
    [table, `${age}-`, age, `seq_1_to_${count}`],
  );
}

export async function growData() {
  await emptyStores();
  const bare = await startApp('bare');
  await bare.signIn();
  const rows = [];
  for (const name of [...DRIVERS, ...NEWER]) {
    const apps = [bare, await startApp(name), await startApp(name)];
    await apps[1].signIn(1);
    await apps[2].signIn(10);
    const row = [name];
    for (const workload of ['read', 'write']) {
      const [base, small, large] = await timesByRound(apps, workload);
      // The machine's speed drifts, so the bare time is taken from the same round.
      const added = (times) => median(times.map((time, round) => time - base[round]));
      row.push(against(10, added(large) / added(small), 1));
    }
    rows.push(row);
    await Promise.all(apps.slice(1).map((app) => app.stop()));
  }
  await bare.stop();
  printTable(
    'Added time with ten times the items, as a multiple (target 10)',
    ['Set-up', 'Read', 'Write'],
    rows,
  );
}

/** How to fill a table on each database, and to get its size in bytes. */
const DATABASES = {
  MariaDB: {
    contender: 'database',
    fill: (table, count) => addRows(table, count, 0),
    async sizeOf(table) {
      await db.query('ANALYZE TABLE ??', [table]);
      const [[{ Data_length, Index_length }]] = await db.query('SHOW TABLE STATUS LIKE ?', [table]);
      return Data_length + Index_length;
    },
  },
  PostgreSQL: {
    contender: 'PostgreSQL',
    async fill(table, count) {
      await postgres.query(`INSERT INTO ${table} SELECT md5(n::text), '127.0.0.1', repeat('a', 100),
        extract(epoch FROM now()) - n % 600, repeat('x', 240) FROM generate_series(1, ${count}) n`);
      // Otherwise the server would do both in the midst of the measurement.
      await postgres.query(`VACUUM ANALYZE ${table}`);
      await postgres.query('CHECKPOINT');
    },
    sizeOf: async (table) =>
      (await postgres.query('SELECT pg_total_relation_size($1) AS size', [table])).rows[0].size,
  },
};

export async function growTable() {
  const counts = [10_000, 1_000_000];
  for (const count of counts) await createTable(`rows_${count}`);
  const rows = [];
  for (const [name, { contender, fill, sizeOf }] of Object.entries(DATABASES)) {
    const apps = [];
    for (const count of counts) {
      const sess_table_name = `rows_${count}`;
      await fill(sess_table_name, count - 500);
      apps.push(await startApp(contender, { sess_table_name }));
      await apps.at(-1).signIn();
    }
    const [small, large] = (await timesByRound(apps, 'read')).map(median);
    await Promise.all(apps.map((app) => app.stop()));
    const megabytes = Math.round((await sizeOf('rows_1000000')) / 1e6);
    rows.push([name, small.toFixed(1), large.toFixed(1), against(1.3, large / small), megabytes]);
  }
  for (const connection of [db, postgres])
    await connection.query('DROP TABLE rows_10000, rows_1000000');
  printTable(
    'A whole read request, in µs (target ratio 1.3)',
    ['Database', '10,000 rows', '1,000,000 rows', 'ratio', 'MB for 1,000,000 rows'],
    rows,
  );
}

export async function growHeap() {
  await emptyStores();
  const rows = [];
  for (const name of DRIVERS) {
    const app = await startApp(name);
    await app.signIn();
    const heaps = [];
    let requests = 0;
    for (const goal of [50_000, 200_000]) {
      for (let turn = 0; requests < goal; turn++) {
        requests += (await app.load(['read', 'write', 'read', 'first'][turn % 4])).requests;
      }
      heaps.push((await app.heap()) / 1e6);
    }
    await app.stop();
    rows.push([name, ...heaps.map((heap) => heap.toFixed(1)), against(2, heaps[1] - heaps[0], 1)]);
  }
  printTable(
    'MB of heap after collection (target growth 2)',
    ['Set-up', '50,000 requests', '200,000', 'Growth'],
    rows,
  );
}
