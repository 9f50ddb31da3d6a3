import { once } from 'node:events';
import { fileURLToPath } from 'node:url';
import { launch, stop } from '../support/servers.mjs';
import { KEY, onCleanUp, times } from '../support/site.mjs';

const PARALLEL = 50;

/** Two server processes on the driver's store. */
export async function startPair(driver) {
  const storage = await driver.prepare();
  const { nodes } = await driver.server();
  const settings = { ...storage.settings, config_file: false, encryption_key: KEY };
  const argument = JSON.stringify(nodes ? { ...settings, redis: undefined, nodes } : settings);
  const script = fileURLToPath(new URL('server.mjs', import.meta.url));
  const stdio = ['ignore', 'inherit', 'inherit', 'ipc'];
  const children = [0, 1].map(() => launch(process.execPath, [script, argument], { stdio }));
  onCleanUp(() => Promise.all(children.map(stop)));
  const answers = () =>
    Promise.all(children.map(async (child) => (await once(child, 'message'))[0]));
  const ports = await answers();

  return {
    storage,
    setClock: (now) => (children.forEach((child) => child.send(now)), answers()),
    async get(i, query, cookie = '') {
      const response = await fetch(`http://127.0.0.1:${ports[i % 2]}/?${query}`, {
        headers: { cookie },
      });
      const next = response.headers.getSetCookie()[0]?.split(';')[0];
      return {
        ok: response.ok,
        items: await response.json().catch(() => ({})),
        cookie: next ?? cookie,
      };
    },
  };
}

/** Each burst is one user's parallel requests, just as the ID is due to change. */
export async function runBursts({ storage, setClock, get }, bursts) {
  const tally = {
    users: bursts,
    writes: bursts * PARALLEL,
    logouts: 0,
    lostWrites: 0,
    errors: 0,
    splitIds: 0,
  };
  await setClock(1_700_000_000);
  const cookies = [];
  for (let user = 0; user < bursts; user++) cookies.push((await get(user, 'key=user')).cookie);
  await setClock(1_700_000_301);

  for (const cookie of cookies) {
    const responses = await times(PARALLEL, (i) => get(i, `key=k${i}`, cookie));
    const after = await get(0, '', responses.at(-1).cookie);
    tally.errors += responses.filter(({ ok }) => !ok).length;
    tally.logouts += [...responses, after].filter(({ items }) => !items.user).length;
    tally.lostWrites += responses.filter((_, i) => !after.items[`k${i}`]).length;
    tally.lostWrites += Math.abs(PARALLEL - after.items.count);
    tally.splitIds += responses.filter(
      (r) => r.cookie !== after.cookie || r.cookie === cookie,
    ).length;
  }
  return { ...tally, records: (await storage.ids()).length };
}

/** How many times as long 50 requests take as one, when each waits 100 ms and then writes. */
export async function measureOverlap({ get }) {
  const { cookie } = await get(0, 'key=user');
  const time = async (work) => {
    const start = performance.now();
    await work();
    return performance.now() - start;
  };
  const one = await time(() => get(0, 'wait=100&key=alone', cookie));
  return (await time(() => times(PARALLEL, (i) => get(i, `wait=100&key=k${i}`, cookie)))) / one;
}
