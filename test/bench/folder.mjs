import { randomBytes } from 'node:crypto';
import { utimesSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { scratchFolder } from '../support/servers.mjs';
import { interleave, startApp } from './rig.mjs';
import { against, describeRatios, median, printTable } from './statistics.mjs';

function fill(folder, count, lastUse) {
  for (let i = 0; i < count; i++) {
    const file = join(folder, `ci_session.${randomBytes(16).toString('hex')}`);
    writeFileSync(file, '');
    utimesSync(file, lastUse, lastUse);
  }
}

/** The cost of a request in a large folder, and its latency while that folder is collected. */
export default async function growFolder() {
  const apps = [];
  for (const count of [10_000, 500_000]) {
    const folder = scratchFolder();
    fill(folder, count - 500, Date.now() / 1000 - 7000);
    apps.push(await startApp('files', { sess_save_path: folder, sess_expiration: 86400 }));
    await apps.at(-1).signIn();
    apps.at(-1).folder = folder;
  }
  const row = [];
  for (const workload of ['read', 'write']) {
    const [small, large] = await interleave(
      apps.map((app) => () => app.load(workload, 0.15)),
      30,
    );
    row.push(
      describeRatios(
        large.map(({ time }, round) => time / small[round].time),
        1.3,
      ),
    );
  }
  await Promise.all(apps.map((app) => app.stop()));
  printTable(
    'A whole request among 500,000 files, as a multiple of one among 10,000',
    ['Read', 'Write'],
    [row],
  );

  // Under this setting all the filler has expired.
  const app = await startApp('files', { sess_save_path: apps[1].folder, sess_expiration: 6000 });
  await app.signIn();
  const quiet = [];
  for (let round = 0; round < 10; round++) quiet.push(await app.load('read'));
  const start = performance.now();
  let collected;
  void app.collect().then((count) => (collected = count));
  const busy = [];
  while (collected === undefined) busy.push(await app.load('read'));
  const seconds = ((performance.now() - start) / 1000).toFixed(0);
  await app.stop();
  const ms = (results) => [
    (median(results.map(({ p50 }) => p50)) / 1000).toFixed(1),
    against(100, Math.max(...results.map(({ max }) => max)) / 1000, 1),
  ];
  printTable(
    'Latency of reads in ms, while the same process collects that folder (target for the worst: 100)',
    ['Collection', 'Median', 'Worst'],
    [
      ['behind requests', ...ms(quiet)],
      [`gc(), ${collected} files in ${seconds} s`, ...ms(busy)],
    ],
  );
}
