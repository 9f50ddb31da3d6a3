// npm test, and with --install npm run test:all. Other arguments go to mocha.
import { spawn } from 'node:child_process';
import { installAndBuild, ROOT } from '../examples/setup.mjs';
import { installTools } from './support/tools.mjs';

const args = process.argv.slice(2).filter((arg) => arg !== '--install');
if (process.argv.includes('--install')) installTools();
installAndBuild();

const files = args.some((arg) => arg.endsWith('.mjs')) ? [] : ['test/{,!(bench)/**/}*.test.mjs'];
const mocha = spawn(process.execPath, ['node_modules/mocha/bin/mocha.js', ...files, ...args], {
  cwd: ROOT,
  stdio: 'inherit',
});
for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => mocha.kill(signal));
mocha.on('exit', (code) => process.exit(code ?? 1));
