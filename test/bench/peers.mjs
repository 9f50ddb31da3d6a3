import { emptyStores, interleave, startApp } from './rig.mjs';
import { describeRatios, median, printTable } from './statistics.mjs';

const WORKLOADS = ['read', 'write', 'first'];
const SHARED = [1, 1.5];

/** Each group runs beside a bare app. A line is ours, its peer, and a target for each workload. */
const GROUPS = {
  cookie: [
    ['signed cookie', 'koa-encrypted-session', [1, 1, 1]],
    ['encrypted cookie', 'koa-encrypted-session', [1, 1, 1]],
    ['version 3, properties', 'signed cookie', [1.2, 1.2, 1.2]],
  ],
  ci2: [
    ['ci2.2, plain', 'koa-session, cookie', [1, 1]],
    ['ci2.2, encrypted', 'koa-session, cookie', [2, 2]],
  ],
  database: [
    ['database', 'koa-session, MySQL', [1, 1, 1]],
    ['ci3, database', 'koa-session, MySQL', SHARED],
    ['ci4, database', 'koa-session, MySQL', SHARED],
  ],
  postgres: [
    ['PostgreSQL', 'koa-session, PostgreSQL', [0.7, 1, 1]],
    ['ci3, PostgreSQL', 'koa-session, PostgreSQL', SHARED],
    ['ci4, PostgreSQL', 'koa-session, PostgreSQL', SHARED],
  ],
  redis: [
    ['Redis', 'koa-session, Redis', [1, 1, 1]],
    ['ci3, Redis', 'koa-session, Redis', SHARED],
    ['ci4, Redis', 'koa-session, Redis', SHARED],
    ['Redis, with sess_previous', 'Redis', []],
    ['Redis, with sess_user_key', 'Redis', [1.1, 1.1]],
  ],
  files: [
    ['files', 'koa-session, files', [1, 1, 1]],
    ['ci3, files', 'koa-session, files', SHARED],
    ['ci4, files', 'koa-session, files', SHARED],
  ],
  iron: [['encrypted cookie', 'iron-session', []]],
};

/** For each name and workload, the µs that each round added to the bare app's in the same round. */
async function measure(names, { processes, rounds }) {
  const noRounds = () => ({ read: [], write: [], first: [] });
  const added = Object.fromEntries(names.map((name) => [name, noRounds()]));
  const bareTimes = noRounds();
  for (let generation = 0; generation < processes; generation++) {
    await emptyStores();
    const apps = [];
    for (const name of ['bare', ...names]) {
      apps.push(await startApp(name));
      await apps.at(-1).signIn();
    }
    for (const workload of WORKLOADS) {
      for (const app of apps) await app.warmUp(workload);
      const [bare, ...others] = await interleave(
        apps.map((app) => () => app.load(workload, 0.12)),
        rounds,
      );
      bareTimes[workload].push(...bare.map(({ time }) => time));
      others.forEach((results, i) =>
        added[names[i]][workload].push(
          ...results.map(({ time }, round) => time - bare[round].time),
        ),
      );
    }
    await Promise.all(apps.map((app) => app.stop()));
  }
  return { added, bareTimes };
}

function printGroup(group, lines, { added, bareTimes }) {
  const columns = ['Read', 'Write', 'First visit'];
  const times = [['(the bare request itself)', bareTimes], ...Object.entries(added)].map(
    ([name, rounds]) => [name, ...WORKLOADS.map((workload) => median(rounds[workload]).toFixed(1))],
  );
  printTable(`${group}: µs added to a bare request`, ['Library', ...columns], times);

  const shares = lines.map(([ours, peer, targets]) => {
    const ratios = (workload) =>
      added[ours][workload].map((time, round) => time / added[peer][workload][round]);
    return [
      ours,
      peer,
      ...WORKLOADS.map((workload, i) => describeRatios(ratios(workload), targets[i])),
    ];
  });
  printTable(
    `${group}: our added time as a share of the peer's (95% interval) ≤ target`,
    ['Ours', 'Peer', ...columns],
    shares,
  );
}

export default async function comparePeers({ groups, isQuick }) {
  const usual = Object.keys(GROUPS).filter((name) => !isQuick || name !== 'iron');
  for (const group of groups.length > 0 ? groups : usual) {
    const isWanted = ([name]) => !isQuick || groups.length > 0 || !/^ci4|sess_previous/.test(name);
    const lines = GROUPS[group].filter(isWanted);
    const names = [...new Set(lines.flatMap(([ours, peer]) => [ours, peer]))];
    // Two processes of one program can differ by a few µs, so each contender gets several.
    const size = isQuick ? { processes: 1, rounds: 16 } : { processes: 3, rounds: 16 };
    printGroup(group, lines, await measure(names, size));
  }
}
