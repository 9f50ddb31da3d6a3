import { startPhp } from '../formats/ci3/php.mjs';
import { cleanUp, times } from '../support/site.mjs';
import { emptyStores, startApp } from './rig.mjs';
import { median, printTable } from './statistics.mjs';

const WAITING = 100;

/** Other users' writes, while PHP holds one session's lock for 10 s and 100 requests wait for it. */
export default async function holdLock() {
  const rows = [];
  for (const name of ['ci3, files', 'ci3, database', 'ci3, Redis']) {
    await emptyStores();
    const app = await startApp(name);
    await app.signIn();
    const latency = async (seconds) => {
      const results = [];
      for (const end = performance.now() + seconds * 1000; performance.now() < end;)
        results.push(await app.load('write', 0.25));
      return results.map(({ p50 }) => p50 / 1000);
    };
    const php = startPhp(await app.sharedSettings());
    const browser = {};
    await php.page(browser, '$_SESSION["user_id"] = 1');
    const before = await latency(5);
    await php.begin(browser);
    const waiting = times(
      WAITING,
      async () => (await fetch(`${app.url}/write`, { headers: browser })).status,
    );
    const during = await latency(10);
    await php.finish();
    const served = (await waiting).filter((status) => status === 200).length;
    const free = median([...before, ...(await latency(5))]);
    rows.push([
      name,
      free.toFixed(2),
      median(during).toFixed(2),
      (median(during) / free).toFixed(2),
      `${served} of ${WAITING}`,
    ]);
    await Promise.all([app.stop(), cleanUp()]);
  }
  printTable(
    "Median latency of other users' writes in ms",
    ['Store', 'Lock free', 'Lock held', 'Ratio', 'Served afterwards'],
    rows,
  );
}
