// What it costs to load a session library and mount it, in a new process that has loaded Koa.
import { createProject } from '../support/project.mjs';
import { against, describeRatios, median, printTable } from './statistics.mjs';

const ROUNDS = 21;
const OURS = "app.use(require('koa-ci-session').ciSession());";
const PEER = "app.keys = ['key']; app.use(require('koa-session').createSession({}, app));";

const script = (mount) => `
  const app = new (require('koa'))();
  const memory = () => (gc(), process.memoryUsage.rss());
  const before = memory();
  const started = process.cpuUsage();
  ${mount}
  const { user, system } = process.cpuUsage(started);
  console.log(JSON.stringify({ cpu: (user + system) / 1000, memory: (memory() - before) / 1e6 }));`;

/** A function that starts an app once. Its config is that of `init`, with `extra` at its end. */
async function starter(mount, initArgs = [], extra = '') {
  const project = createProject({ 'app.cjs': script(mount) }, ['koa', 'koa-session']);
  await project.cli(['init', ...initArgs]);
  project.write('config/session.ts', project.read('config/session.ts') + extra);
  return async () => {
    const { code, stdout, stderr } = await project.node(['--expose-gc', 'app.cjs']);
    if (code !== 0) throw new Error(stderr);
    return JSON.parse(stdout);
  };
}

export default async function compareStartUp() {
  const target = { cpu: 4, memory: 10 };
  const apps = [
    { name: 'koa-session', start: await starter(PEER) },
    { name: 'The config of init', start: await starter(OURS), target },
    { name: 'The config of init --ci 4', start: await starter(OURS, ['--ci', '4']), target },
    { name: 'A config that needs Babel', start: await starter(OURS, [], 'enum Stage { Live }') },
  ].map((app) => ({ ...app, runs: [] }));
  for (let round = 0; round < ROUNDS; round++) {
    for (const app of round % 2 ? apps.toReversed() : apps) app.runs.push(await app.start());
  }

  const [peer] = apps;
  const rows = apps.map(({ name, runs, target }) => {
    const ratios = runs.map(({ cpu }, round) => cpu / peer.runs[round].cpu);
    return [
      name,
      median(runs.map(({ cpu }) => cpu)).toFixed(0),
      describeRatios(ratios, target?.cpu),
      against(target?.memory ?? Infinity, median(runs.map(({ memory }) => memory)), 1),
    ];
  });
  printTable('Start-up', ['App', 'CPU, ms', "Multiple of koa-session's", 'Memory, MB'], rows);
}
