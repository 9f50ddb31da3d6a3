// npm run bench [part…]: all parts when none is named. "quick" is the peers in about 15 minutes,
// and a group of peers, such as "redis", narrows them.
import { cpus } from 'node:os';
import { fileURLToPath } from 'node:url';
import { installAndBuild, installPackages } from '../../examples/setup.mjs';
import { installTools, which } from '../support/tools.mjs';

const PARTS = {
  peers: ['./peers.mjs', 'default'],
  startup: ['./startup.mjs', 'default'],
  rows: ['./growth.mjs', 'growTable'],
  folder: ['./folder.mjs', 'default'],
  gc: ['./collection.mjs', 'default'],
  lock: ['./lock.mjs', 'default'],
  sess_lock: ['./sess-lock.mjs', 'default'],
  users: ['./users.mjs', 'default'],
  data: ['./growth.mjs', 'growData'],
  heap: ['./growth.mjs', 'growHeap'],
  loops: ['./loops.mjs', 'default'],
};
const GROUPS = ['cookie', 'ci2', 'database', 'postgres', 'redis', 'files', 'iron'];
const words = process.argv.slice(2).map((word) => word.replace(/^--/, ''));
const known = [...Object.keys(PARTS), 'quick', ...GROUPS];
if (!words.every((word) => known.includes(word)) || !which('taskset') || cpus().length < 2) {
  console.error(`It needs Linux and two cores, and takes these words: ${known.join(', ')}.`);
  process.exit(2);
}
const options = {
  isQuick: words.includes('quick'),
  groups: words.filter((word) => GROUPS.includes(word)),
};
const names = new Set(
  words.length > 0 ? words.map((word) => (word in PARTS ? word : 'peers')) : Object.keys(PARTS),
);

// The benchmark empties tables, so it never takes an existing server.
delete process.env.TEST_DATABASE_URL;
installAndBuild();
if ([...names].some((name) => name !== 'startup')) {
  installTools(['mariadb', 'postgres', 'redis', 'php', 'wrk']);
  installPackages(fileURLToPath(new URL('.', import.meta.url)));
}

console.log(`${cpus()[0].model}, ${cpus().length} cores, Node ${process.version}`);
for (const name of names) {
  const [file, exported] = PARTS[name];
  const part = await import(file);
  await part[exported](options);
}
process.exit(0);
