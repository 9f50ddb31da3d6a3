import { clock } from './clock.mjs';
import { lacking, stopServers } from './machine.mjs';
import { cleanUp } from './site.mjs';
import { TOOLS } from './tools.mjs';

// CodeIgniter's recordings have a short key, and would bury every other warning.
const [print] = process.listeners('warning');
process.removeAllListeners('warning');
process.on('warning', (warning) => warning.code?.startsWith('SESSION_') || print?.(warning));

export const mochaHooks = {
  beforeEach: () => clock.set(1_700_000_000),
  async afterEach() {
    await cleanUp();
    clock.restore();
  },
  async afterAll() {
    await stopServers();
    if (lacking.size === 0) return;
    const packages = [...lacking].map((name) => TOOLS[name].packages).join(' ');
    const notice = `SKIPPED: the tests that need ${packages}. "npm run test:all" installs them.`;
    if (process.env.CI === 'true') throw new Error(notice);
    console.log(`\n${notice}`);
  },
};
