import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { utimesSync, writeFileSync } from 'node:fs';
import http from 'node:http';
import { join } from 'node:path';
import { setTimeout as pause } from 'node:timers/promises';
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
    for (const app of apps) await app.warmUp(workload);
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

  const rows = [];
  for (const [title, { folder }, collects] of [
    ['none to speak of', apps[0], false],
    ['behind requests', apps[1], false],
    ['gc()', apps[1], true],
  ]) {
    // Under 6000 s, all the filler has expired.
    const sess_expiration = folder === apps[0].folder ? 86400 : 6000;
    const app = await startApp('files', { sess_save_path: folder, sess_expiration });
    await app.signIn();
    const waits = await waitsDuring(app, () => (collects ? app.collect() : pause(15_000)));
    await app.stop();
    rows.push([title, median(waits).toFixed(1), against(100, Math.max(...waits), 1)]);
  }
  printTable(
    "One user's reads in ms, at full load, while the same process collects (target for the worst: 100)",
    ['Collection', 'Median', 'Worst'],
    rows,
  );
}

/**
 * Times reads over one connection that stays open. wrk's own worst time is no use here: a busy
 * server accepts one connection in each turn of its event loop, and wrk counts that wait.
 */
async function waitsDuring(app, work) {
  const agent = new http.Agent({ keepAlive: true, maxSockets: 1 });
  const get = async (path, headers) => {
    const [response] = await once(http.get(app.url + path, { agent, headers }), 'response');
    await once(response.resume(), 'end');
    if (response.statusCode !== 200) throw new Error(`${path} gave ${response.statusCode}`);
    return response;
  };
  const cookie = (await get('/sign-in?id=0&scale=1')).headers['set-cookie'][0].split(';')[0];
  const waits = [];
  let isDone = false;
  const repeat = async (step) => {
    while (!isDone) await step();
  };
  await Promise.all([
    work().finally(() => (isDone = true)),
    repeat(() => app.load('read', 2)),
    repeat(async () => {
      const start = performance.now();
      await get('/read', { cookie });
      waits.push(performance.now() - start);
      await pause(2);
    }),
  ]);
  agent.destroy();
  return waits;
}
