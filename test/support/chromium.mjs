import { once } from 'node:events';
import { chromium } from 'playwright-core';
import { ROOT } from '../../examples/setup.mjs';
import { describeWith } from './machine.mjs';
import { launch, scratchFolder, stop } from './servers.mjs';
import { KEY, onCleanUp } from './site.mjs';
import { which } from './tools.mjs';

export function withChromium(tools, title, suite) {
  describeWith(['chromium', ...tools], title, () => {
    let browser;
    before(async () => {
      const executablePath = which('chromium', 'chromium-browser');
      // Nothing but this machine can be reached.
      const args = [
        '--disable-quic',
        '--host-resolver-rules=MAP *.test 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1',
      ];
      browser = await chromium.launch({ executablePath, args });
    });
    after(() => browser?.close());
    suite(async (options) => {
      const context = await browser.newContext(options);
      onCleanUp(() => context.close());
      return context.newPage();
    });
  });
}

/** The example as npm start serves it, less the set-up. */
export async function startShop(DATABASE_URL) {
  const env = { CI_ENCRYPTION_KEY: KEY, PORT: '0', DATABASE_URL, SESSION_FOLDER: scratchFolder() };
  const args = [
    '--import',
    './test/support/movable-clock.mjs',
    'node_modules/jiti/lib/jiti-cli.mjs',
    'examples/shop/server.ts',
  ];
  const shop = launch(process.execPath, args, {
    cwd: ROOT,
    env,
    stdio: ['ignore', 'pipe', 'inherit', 'ipc'],
  });
  onCleanUp(() => stop(shop));
  return { child: shop, url: /http:[^,]+/.exec((await once(shop.stdout, 'data'))[0])[0] };
}
