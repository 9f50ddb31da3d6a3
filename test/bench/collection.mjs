import { ciSession } from '../../dist/lib/index.mjs';
import { addRows } from './growth.mjs';
import { db, emptyStores, startApp } from './rig.mjs';
import { median, printTable } from './statistics.mjs';

const EXPIRED = 200_000;

/** Live writes, while another process of the app collects expired rows from the same table. */
export default async function collectUnderLoad() {
  const rows = [];
  for (const engine of ['MyISAM', 'InnoDB']) {
    await emptyStores();
    await db.query(`ALTER TABLE ci_sessions ENGINE = ${engine}`);
    // Under this setting the app finds nothing to collect itself.
    const app = await startApp('database', { sess_expiration: 0 });
    await app.signIn();
    await addRows('ci_sessions', EXPIRED, 10_000);
    const quiet = [];
    for (let round = 0; round < 12; round++) quiet.push(await app.load('write'));

    const { host, port, user, database } = db.config;
    const settings = { sess_driver: 'database', database: { host, port, user, database } };
    const collector = ciSession({
      config_file: false,
      encryption_key: 'k'.repeat(32),
      ...settings,
    });
    const start = performance.now();
    let seconds;
    const collecting = collector.gc().finally(() => (seconds = (performance.now() - start) / 1000));
    const busy = [];
    while (seconds === undefined) busy.push(await app.load('write'));
    if ((await collecting) !== EXPIRED) throw new Error('the collection missed rows');
    await Promise.all([collector.close(), app.stop()]);

    const ms = (results) =>
      ['p50', 'p99'].map((field) =>
        (median(results.map((result) => result[field])) / 1000).toFixed(1),
      );
    rows.push([`${engine}, before`, ...ms(quiet)]);
    rows.push([`${engine}, collecting (${seconds.toFixed(1)} s)`, ...ms(busy)]);
  }
  printTable(
    'Latency of live writes in ms, with 200,000 expired rows. No request failed',
    ['Table', 'Median', '99%'],
    rows,
  );
}
