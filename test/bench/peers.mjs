import {
  against,
  emptyStores,
  interleave,
  median,
  printTable,
  startApp,
  withSpread,
} from './rig.mjs';

// Two processes of one program can differ by a few µs, so each contender gets several.
const PROCESSES = 3;
const ROUNDS = 5;
const WORKLOADS = ['read', 'write', 'first'];
const TARGETS = [
  ['signed cookie', 'koa-encrypted-session', 0.7],
  ['encrypted cookie', 'koa-encrypted-session', 0.85],
  ['database', 'koa-session, MySQL', 0.8],
  ['Redis', 'koa-session, Redis', 0.9],
  ['ci2.2, plain', 'koa-session, cookie', 1],
  ['ci2.2, encrypted', 'koa-session, cookie', 2],
];
/** Those that are compared run next to each other. */
const ORDER = [
  ...['bare', 'signed cookie', 'koa-encrypted-session', 'encrypted cookie'],
  ...['ci2.2, plain', 'koa-session, cookie', 'ci2.2, encrypted'],
  ...['database', 'koa-session, MySQL', 'Redis', 'koa-session, Redis', 'iron-session'],
];

async function measure(names, workloads, processes) {
  const results = Object.fromEntries(names.map((name) => [name, {}]));
  for (let generation = 0; generation < processes; generation++) {
    await emptyStores();
    const apps = [];
    for (const name of names) {
      apps.push(await startApp(name));
      await apps.at(-1).signIn();
    }
    for (const workload of workloads) {
      // An app that has been idle, or on other work, has lost some of its optimized code.
      for (const app of apps) await app.load(workload);
      const rounds = await interleave(
        apps.map((app) => () => app.load(workload)),
        ROUNDS,
      );
      names.forEach((name, i) => (results[name][workload] ??= []).push(...rounds[i]));
    }
    await Promise.all(apps.map((app) => app.stop()));
  }

  /** For each round, the time less that of the bare app in the same round. */
  return (name, workload, field = 'time') =>
    results[name][workload].map(
      (result, round) =>
        result[field] - (name === 'bare' ? 0 : results.bare[workload][round][field]),
    );
}

export default async function comparePeers() {
  const added = await measure(ORDER, WORKLOADS, PROCESSES);
  printTable(
    'µs added to a bare request (for bare, its whole time)',
    ['', 'read', 'write', 'first visit', 'app CPU, read', 'app CPU, write'],
    ORDER.map((name) => [
      name,
      ...WORKLOADS.map((workload) => withSpread(added(name, workload))),
      ...['read', 'write'].map((workload) => median(added(name, workload, 'cpu')).toFixed(1)),
    ]),
  );
  const share = (ours, peer, workload) =>
    median(added(ours, workload).map((time, round) => time / added(peer, workload)[round]));
  printTable(
    "Our added time as a share of the peer's",
    ['Ours', 'Peer', 'read', 'write', 'target'],
    TARGETS.map(([ours, peer, limit]) => [
      ours,
      peer,
      ...['read', 'write'].map((workload) => against(limit, share(ours, peer, workload))),
      limit.toFixed(2),
    ]),
  );
}
