import { once } from 'node:events';
import { fileURLToPath } from 'node:url';
import { startPhp } from '../formats/ci3/php.mjs';
import { clock } from '../support/clock.mjs';
import { prepareMove } from '../support/moves.mjs';
import { launch, stop } from '../support/servers.mjs';
import { KEY, onCleanUp, times } from '../support/site.mjs';

const PARALLEL = 50;

/** Two server processes, each with its settings. */
async function startProcesses(first, second = first) {
  const script = fileURLToPath(new URL('server.mjs', import.meta.url));
  const stdio = ['ignore', 'inherit', 'inherit', 'ipc'];
  const children = [first, second].map((settings) => {
    const argument = JSON.stringify({ ...settings, config_file: false, encryption_key: KEY });
    return launch(process.execPath, [script, argument], { stdio });
  });
  onCleanUp(() => Promise.all(children.map(stop)));
  const answers = () =>
    Promise.all(children.map(async (child) => (await once(child, 'message'))[0]));
  const failures = children.map(async (child) => {
    const [code] = await once(child, 'exit');
    throw new Error(`A server process exited with ${code} before it listened.`);
  });
  const ports = await Promise.race([answers(), ...failures]);

  return {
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

export async function startPair(driver, moreSettings) {
  const storage = await driver.prepare();
  const { nodes } = await driver.server();
  const settings = nodes ? { ...storage.settings, redis: undefined, nodes } : storage.settings;
  return { storage, ...(await startProcesses({ ...settings, ...moreSettings })) };
}

/** Signs each user in, and sends their 50 writes at once, just as the ID is due to change. */
async function tallyBursts(
  users,
  { signIn, pair, storage, write = (i, cookie) => pair.get(i, `key=k${i}`, cookie), afterwards },
) {
  const tally = {
    users,
    writes: users * PARALLEL,
    logouts: 0,
    lostWrites: 0,
    errors: 0,
    splitIds: 0,
  };
  await signIn.setClock(1_700_000_000);
  const cookies = [];
  for (let user = 0; user < users; user++)
    cookies.push((await signIn.get(user, 'key=user')).cookie);
  await pair.setClock(1_700_000_301);

  const latest = [];
  for (const cookie of cookies) {
    const responses = await times(PARALLEL, (i) => write(i, cookie));
    const after = await pair.get(0, '', responses.at(-1).cookie);
    tally.errors += responses.filter(({ ok }) => !ok).length;
    tally.logouts += [...responses, after].filter(({ items }) => !items.user).length;
    tally.lostWrites += responses.filter((_, i) => !after.items[`k${i}`]).length;
    tally.lostWrites += Math.abs(PARALLEL - (after.items.count ?? 0));
    tally.splitIds += responses.filter((response) => response.cookie !== after.cookie).length;
    latest.push(after.cookie);
  }
  tally.records = (await storage.ids()).length;
  tally.unchangedIds = cookies.filter((cookie, user) => cookie === latest[user]).length;
  return { ...tally, ...(await afterwards?.(cookies, latest)) };
}

export function runBursts(pair, users) {
  return tallyBursts(users, { signIn: pair, pair, storage: pair.storage });
}

/** Half of each burst goes to PHP's workers, which hold the lock while they run. */
export async function runBurstsWithPhp(driver, users) {
  const pair = await startPair(driver);
  clock.set(1_700_000_301);
  const workers = await times(PARALLEL / 2, () => startPhp(pair.storage.settings));
  const code =
    '$_SESSION[$input] = true; $_SESSION["count"] = ($_SESSION["count"] ?? 0) + 1; return $_SESSION';
  const write = async (i, cookie) =>
    i % 2
      ? { ok: true, cookie, items: await workers[i >> 1].page({ cookie }, code, `k${i}`) }
      : pair.get(i >> 1, `key=k${i}`, cookie);
  return tallyBursts(users, { signIn: pair, pair, storage: pair.storage, write });
}

/** Each burst arrives with the cookie of the previous set-up. Then each user signs out. */
export async function runBurstsDuringMove(from, to, users) {
  const { before, during, oldStorage, newStorage } = await prepareMove(from, to);
  const [signIn, pair] = [await startProcesses(before), await startProcesses(during)];
  const afterwards = async (oldCookies, newCookies) => {
    let revived = 0;
    for (const [user, cookie] of oldCookies.entries()) {
      await pair.get(user, 'logout=1', newCookies[user]);
      if ((await pair.get(user + 1, '', cookie)).items.user) revived++;
    }
    return { revived, oldRecords: (await oldStorage.ids()).length };
  };
  return tallyBursts(users, { signIn, pair, storage: newStorage, afterwards });
}

/**
 * The second step of a rolling deploy: each process has the other's set-up as sess_previous. Each
 * user sends five bursts of ten writes, and then signs out in the midst of a burst of reads.
 */
export async function runRollingDeploy(from, to, users) {
  const { back, during } = await prepareMove(from, to);
  const pair = await startProcesses(back, during);
  const tally = { users, writes: users * PARALLEL, logouts: 0, lostWrites: 0, errors: 0 };
  const sent = [];
  await pair.setClock(1_700_000_000);
  for (let user = 0; user < users; user++) sent.push([(await pair.get(user, 'key=user')).cookie]);

  // The pauses bring timed ID changes, and one of them lets the session move again.
  for (const [burst, second] of [0, 1, 302, 1000, 1001].entries()) {
    await pair.setClock(1_700_000_000 + second);
    for (const [user, cookies] of sent.entries()) {
      const write = (i) => pair.get(user + i, `key=k${burst}.${i}`, cookies.at(-1));
      const responses = await times(PARALLEL / 5, write);
      tally.errors += responses.filter(({ ok }) => !ok).length;
      tally.logouts += responses.filter(({ items }) => !items.user).length;
      cookies.push(...responses.map(({ cookie }) => cookie));
    }
  }

  tally.revived = 0;
  for (const [user, cookies] of sent.entries()) {
    const { items } = await pair.get(user, '', cookies.at(-1));
    tally.lostWrites += PARALLEL - Object.keys(items).filter((key) => /^k\d/.test(key)).length;
    tally.lostWrites += Math.abs(PARALLEL - (items.count ?? 0));
    const responses = await times(5, (i) =>
      pair.get(user + i, i === 2 ? 'logout=1' : '', cookies.at(-1)),
    );
    for (const cookie of new Set([...cookies, ...responses.map(({ cookie }) => cookie)])) {
      const looks = await times(2, (i) => pair.get(i, '', cookie));
      if (looks.some(({ items }) => items.user)) tally.revived++;
    }
  }
  return tally;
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
