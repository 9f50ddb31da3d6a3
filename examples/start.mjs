// npm start: does whatever set-up is missing, then serves the shop.
import { execFileSync } from 'node:child_process';
import { installAndBuild, ROOT } from './setup.mjs';

process.chdir(ROOT);
installAndBuild();
// The config file is there already, so this only puts a key into .env if it has none.
execFileSync(process.execPath, ['dist/lib/cli/main.js', 'init']);

const { createJiti } = await import('jiti');
await createJiti(import.meta.url).import('./shop/server.ts');
