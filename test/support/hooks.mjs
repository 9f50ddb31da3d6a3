import { clock } from './clock.mjs';
import { lacking, stopServers } from './machine.mjs';
import { cleanUp } from './site.mjs';
import { TOOLS } from './tools.mjs';

// CodeIgniter's recordings have a short key, and would bury every other warning.
const [print] = process.listeners('warning');
process.removeAllListeners('warning');
process.on('warning', (warning) => warning.code?.startsWith('SESSION_') || print?.(warning));

export const mochaHooks = {
  beforeAll() {
    // Mocha alone would let the test pass. A worker process drops this listener after each file.
    process.on('unhandledRejection', (reason) => {
      throw reason;
    });
  },
  beforeEach: () => clock.set(1_700_000_000),
  async afterEach() {
    await cleanUp();
    clock.restore();
  },
  afterAll() {
    if (lacking.size === 0) return;
    const packages = [...lacking].map((name) => TOOLS[name].packages).join(' ');
    const notice = `SKIPPED: the tests that need ${packages}. "npm run test:all" installs them.`;
    // A worker process comes here after each file.
    lacking.clear();
    if (process.env.CI === 'true') throw new Error(notice);
    console.log(`\n${notice}`);
  },
};

// A worker process keeps its servers from one file to the next. They are killed when it exits.
export const mochaGlobalTeardown = stopServers;
