// A lock's life is measured by timers that no test can move, so all stores are tried side by side.
import { once } from 'node:events';
import { setTimeout as pause } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { expect } from 'chai';
import { clock } from '../support/clock.mjs';
import { addLine, queue } from '../support/locks.mjs';
import { describeWith } from '../support/machine.mjs';
import { launch, stop } from '../support/servers.mjs';
import { SHARDED, sharedIn } from '../support/shared-stores.mjs';
import { KEY, set, startSite } from '../support/site.mjs';
import { FILES, MARIADB, POSTGRES, REDIS } from '../support/stores.mjs';

const DRIVERS = [MARIADB, POSTGRES, REDIS, FILES, ...sharedIn(3), SHARDED];
const HOLDER = fileURLToPath(new URL('holder.mjs', import.meta.url));

async function prepareAll() {
  clock.restore();
  const all = [];
  for (const driver of DRIVERS) {
    const { settings } = await driver.prepare();
    all.push({ title: driver.title, settings: { ...settings, sess_lock: true } });
  }
  return all;
}

describeWith(['mariadb', 'postgres', 'redis'], "a session's lock, on each store", () => {
  it('is free within 10 seconds when its process is killed', async () => {
    const holders = [];
    for (const { title, settings } of await prepareAll()) {
      const site = await startSite({ ...settings, sess_lock_timeout: 10 });
      const browser = await site.signIn();
      const given = JSON.stringify({ ...settings, config_file: false, encryption_key: KEY });
      const stdio = ['ignore', 'inherit', 'inherit', 'ipc'];
      const child = launch(process.execPath, [HOLDER, given], { stdio });
      const [port] = await once(child, 'message');
      const headers = { cookie: browser.cookie, 'user-agent': '' };
      fetch(`http://127.0.0.1:${port}/`, { headers }).catch(() => {});
      await once(child, 'message');
      holders.push({ title, browser, child });
    }
    const tries = holders.map(async ({ title, browser, child }) => {
      const next = queue(browser);
      await pause(200);
      expect(next.isInside, title).to.equal(false);
      await stop(child);
      expect((await next.finish(set('a', 1))).status, title).to.equal(200);
    });
    await Promise.all(tries);
  });

  it('stays with a route that is slower than that', async () => {
    const setUps = await prepareAll();
    const tries = setUps.map(async ({ title, settings }) => {
      const [site, other] = [await startSite(settings), await startSite(settings)];
      const browser = await site.signIn();
      const holder = await browser.begin();
      const next = queue(browser.copy(other));
      await pause(10_000);
      expect(next.isInside, title).to.equal(false);
      await Promise.all([holder.finish(addLine(1)), next.finish(addLine(2))]);
      expect(await browser.get('cart'), title).to.deep.equal([1, 2]);
    });
    await Promise.all(tries);
  });
});
