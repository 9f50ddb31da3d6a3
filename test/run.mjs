// npm test, and with --install npm run test:all. Other arguments go to mocha.
// Given no file, npm test is the quick run, which leaves out the tests that need a server.
import { spawn } from 'node:child_process';
import { availableParallelism } from 'node:os';
import { installAndBuild, ROOT } from '../examples/setup.mjs';
import { installTools } from './support/tools.mjs';

const args = process.argv.slice(2).filter((arg) => arg !== '--install');
const shouldInstall = process.argv.includes('--install');
const hasFiles = args.some((arg) => arg.endsWith('.mjs'));
const isQuick = !hasFiles && !shouldInstall;

/** The files, shared out among worker processes that each start their own servers. */
function suiteArgs() {
  // Workers would take each other's locks in a database that they all use.
  const sharesDatabase = !isQuick && process.env.TEST_DATABASE_URL;
  const jobs = sharesDatabase ? 1 : Math.min(availableParallelism(), 4);
  const parallel = jobs > 1 ? ['--parallel', `--jobs=${jobs}`] : [];
  return ['test/{,!(bench)/**/}*.test.mjs', ...parallel];
}

if (shouldInstall) installTools();
installAndBuild();

const mochaArgs = hasFiles ? args : [...suiteArgs(), ...args];
const mocha = spawn(process.execPath, ['node_modules/mocha/bin/mocha.js', ...mochaArgs], {
  cwd: ROOT,
  env: { ...process.env, TEST_QUICK: `${isQuick}` },
  stdio: 'inherit',
});
for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => mocha.kill(signal));
mocha.on('exit', (code) => process.exit(code ?? 1));
