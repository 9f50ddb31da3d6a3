// npm run bench [peers] [data] [rows] [heap] [gc]: all of them when none is named.
import { cpus } from 'node:os';
import { fileURLToPath } from 'node:url';
import { installAndBuild, installPackages } from '../../examples/setup.mjs';
import { installTools, which } from '../support/tools.mjs';

const PARTS = {
  peers: ['./peers.mjs', 'default'],
  data: ['./growth.mjs', 'growData'],
  rows: ['./growth.mjs', 'growTable'],
  heap: ['./growth.mjs', 'growHeap'],
  gc: ['./collection.mjs', 'default'],
};
const names = process.argv.length > 2 ? process.argv.slice(2) : Object.keys(PARTS);
if (!names.every((name) => Object.hasOwn(PARTS, name)) || !which('taskset') || cpus().length < 2) {
  console.error(
    `It needs Linux and two cores, and its parts are: ${Object.keys(PARTS).join(', ')}.`,
  );
  process.exit(2);
}

// The benchmark empties tables, so it never takes an existing server.
delete process.env.TEST_DATABASE_URL;
installTools(['mariadb', 'redis', 'wrk']);
installAndBuild();
installPackages(fileURLToPath(new URL('.', import.meta.url)));

console.log(`${cpus()[0].model}, ${cpus().length} cores, Node ${process.version}`);
for (const name of names) {
  const [file, exported] = PARTS[name];
  await (await import(file))[exported]();
}
process.exit(0);
