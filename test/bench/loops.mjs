// Many calls in one request. Ten times the calls should cost about ten times as much, or less.
import { once } from 'node:events';
import Koa from 'koa';
import { ciSession } from '../../dist/lib/index.mjs';
import { scratchFolder } from '../support/servers.mjs';
import { against, median, printTable } from './statistics.mjs';

const SIZES = [300, 3000];
const ROUNDS = 9;

/** Each is called once for each `i`, on a session whose `rows` has that many entries. */
const EVERY_VERSION = {
  'set_userdata()': (s, i) => s.set_userdata(`k${i}`, i),
  'set_flashdata(), flashdata()': (s, i) => (s.set_flashdata(`k${i}`, i), s.flashdata(`k${i}`)),
  'set_flashdata(), keep_flashdata()': (s, i) => (
    s.set_flashdata(`k${i}`, i),
    s.keep_flashdata(`k${i}`)
  ),
  'set_tempdata(), tempdata()': (s, i) => (s.set_tempdata(`k${i}`, i), s.tempdata(`k${i}`)),
  'has_userdata() of a list': (s) => s.has_userdata('rows'),
  'assigning objects': (s, i) => (s[`k${i}`] = { i }),
};
const VERSION_4 = {
  'push()': (s, i) => s.push('rows', [i]),
  'push() with names': (s, i) => s.push('rows', { [`k${i}`]: i }),
  'push() to a live value': (s, i) => s.push('rows', [s.rows.length + i]),
  'push() to an assigned value': (s, i) => ((s.cart ??= []), s.push('cart', [i])),
  "get('rows.7.id')": (s) => s.get('rows.7.id'),
  "get('rows.7.id') of a live value": (s) => s.rows && s.get('rows.7.id'),
};
const SET_UPS = {
  'version 2': { ci_version: 2 },
  'version 4': { ci_version: 4 },
  'the ci4 format': { ci_version: 4, sess_format: 'ci4', sess_id_length: 32 },
};

/** For each loop, how many times as long the whole request takes with ten times the calls. */
async function measure(settings) {
  const sessions = ciSession({
    config_file: false,
    encryption_key: 'k'.repeat(32),
    sess_driver: 'files',
    sess_save_path: scratchFolder(),
    sess_max_size: 2 ** 20,
    sess_match_useragent: false,
    ...settings,
  });
  let route;
  const app = new Koa().use(sessions).use((ctx) => (route(ctx.session), (ctx.status = 204)));
  const server = app.listen(0, '127.0.0.1');
  await once(server, 'listening');

  const time = async (call, count) => {
    const rows = Array.from({ length: count }, (_, id) => ({ id }));
    const cookie = await sessions.issue({ rows });
    route = (session) => rows.forEach((_, i) => call(session, i));
    const start = performance.now();
    const response = await fetch(`http://127.0.0.1:${server.address().port}`, {
      headers: { cookie },
    });
    if (!response.ok) throw new Error(`the loop gave a ${response.status}`);
    return performance.now() - start;
  };
  const results = {};
  const loops = { ...EVERY_VERSION, ...(settings.ci_version === 4 && VERSION_4) };
  for (const [name, call] of Object.entries(loops)) {
    const ratios = [];
    for (let round = 0; round < ROUNDS; round++) {
      const few = await time(call, SIZES[0]);
      ratios.push((await time(call, SIZES[1])) / few);
    }
    results[name] = against(12, median(ratios), 1);
  }
  server.close().closeAllConnections();
  await sessions.close();
  return results;
}

export default async function compareLoops() {
  const columns = [];
  for (const settings of Object.values(SET_UPS)) columns.push(await measure(settings));
  printTable(
    'A request with 3,000 calls, as a multiple of one with 300 (target: about 10)',
    ['Loop', ...Object.keys(SET_UPS)],
    Object.keys(columns.at(-1)).map((name) => [name, ...columns.map((all) => all[name] ?? '')]),
  );
}
