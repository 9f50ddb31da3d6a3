// Each user adds 20 lines to one cart at once. The route reads the cart, waits, and stores it with
// one more line, as a ported controller does, so only sess_lock keeps it from losing lines.
import { startPhp } from '../formats/ci3/php.mjs';
import { clock } from '../support/clock.mjs';
import { times } from '../support/site.mjs';
import { startPair } from './burst.mjs';

const LINES = 20;
const SIGN_IN_TIME = 1_700_000_000;
/** The native format's ID is due to change by then. */
const BURST_TIME = SIGN_IN_TIME + 301;

const ADD_IN_PHP = `
  $cart = $_SESSION["cart"] ?? [];
  usleep(2000);
  $_SESSION["cart"] = [...$cart, $input];
  return $_SESSION`;

async function tallyCarts(pair, users, addLine) {
  const tally = { users, writes: users * LINES, logouts: 0, lostWrites: 0, errors: 0, splitIds: 0 };
  await pair.setClock(SIGN_IN_TIME);
  const cookies = [];
  for (let user = 0; user < users; user++) cookies.push((await pair.get(user, 'key=user')).cookie);
  await pair.setClock(BURST_TIME);

  tally.unchangedIds = 0;
  for (const cookie of cookies) {
    const responses = await times(LINES, (i) => addLine(i, cookie));
    const after = await pair.get(0, '', responses.at(-1).cookie);
    const { cart = [] } = after.items;
    const kept = responses.filter((_, i) => cart.includes(`line${i}`)).length;
    // A line that is there twice counts as a fault too.
    tally.lostWrites += LINES - kept + (cart.length - kept);
    tally.errors += responses.filter(({ ok }) => !ok).length;
    tally.logouts += [...responses, after].filter(({ items }) => !items.user).length;
    tally.splitIds += responses.filter((response) => response.cookie !== after.cookie).length;
    if (after.cookie === cookie) tally.unchangedIds++;
  }
  return { ...tally, records: (await pair.storage.ids()).length };
}

export async function runCarts(driver, users) {
  const pair = await startPair(driver, { sess_lock: true });
  return tallyCarts(pair, users, (i, cookie) => pair.get(i, `line=line${i}`, cookie));
}

/** Half of the lines are added by PHP's workers. */
export async function runCartsWithPhp(driver, users) {
  const pair = await startPair(driver, { sess_lock: true });
  clock.set(BURST_TIME);
  const workers = await times(LINES / 2, () => startPhp(pair.storage.settings));
  const addLine = async (i, cookie) =>
    i % 2
      ? { ok: true, cookie, items: await workers[i >> 1].page({ cookie }, ADD_IN_PHP, `line${i}`) }
      : pair.get(i >> 1, `line=line${i}`, cookie);
  return tallyCarts(pair, users, addLine);
}
