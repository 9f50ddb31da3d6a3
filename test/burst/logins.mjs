// Each user signs in 20 times at once, on two processes, while destroy() runs.
import { times } from '../support/site.mjs';
import { startPair } from './burst.mjs';

const LOGINS = 20;

export async function runLoginsWithDestroy(driver, users) {
  const pair = await startPair(driver, { sess_user_key: 'user' });
  const tally = {
    users,
    logins: users * LOGINS,
    errors: 0,
    revived: 0,
    unlisted: 0,
    miscounted: 0,
    ended: 0,
  };
  const look = async (cookies) =>
    (await times(cookies.length, (i) => pair.get(i, 'devices=1', cookies[i]))).map(
      ({ items }) => items,
    );

  for (let user = 1; user <= users; user++) {
    const earlier = await pair.get(user, `login=${user}`);
    // Half of the logins are from browsers that have a session already.
    const guests = await times(LOGINS / 2, (i) => pair.get(i, 'key=cart'));
    const logins = times(LOGINS, (i) => pair.get(i, `login=${user}`, guests[i]?.cookie));
    const destroying = pair.get(user, `wait=${user % 25}&destroy=${user}`);
    const [responses, destroyed] = await Promise.all([logins, destroying]);
    const cookies = responses.map(({ cookie }) => cookie);
    tally.errors += [...responses, destroyed].filter(({ ok }) => !ok).length;

    const alive = (await look(cookies)).filter((items) => items.user);
    tally.ended += LOGINS - alive.length;
    tally.unlisted += alive.filter(
      ({ devices }) => !devices.some(({ is_current }) => is_current),
    ).length;
    if (destroyed.items.count !== 1 + LOGINS - alive.length) tally.miscounted++;
    if ((await look([earlier.cookie]))[0].user) tally.revived++;

    const again = await pair.get(user + 1, `destroy=${user}`);
    if (again.items.count !== alive.length) tally.miscounted++;
    tally.revived += (await look(cookies)).filter((items) => items.user).length;
  }
  return tally;
}
