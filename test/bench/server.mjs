// One contender's app. A request that is not signed in gets a 401, which fails the run.
import { once } from 'node:events';
import { setTimeout as pause } from 'node:timers/promises';
import { promisify } from 'node:util';
import Koa from 'koa';
import { CONTENDERS } from './contenders.mjs';

const [name, stores] = process.argv.slice(2);
const app = new Koa();
const { user, set, signIn, sessions, settings } = CONTENDERS[name](app, JSON.parse(stores));
let counter = 0;

/** 200 bytes of JSON in 7 items, `scale` times over. */
function itemsOf(id, scale) {
  const items = {};
  for (let copy = 0; copy < scale; copy++) {
    const one = {
      user_id: 1000 + id,
      username: `user${1000 + id}`,
      email: `user${1000 + id}@example.com`,
      logged_in: true,
      roles: ['customer', 'editor'],
      csrf: `${id}`.padStart(40, 'f0e1d2c3'),
      cart: { a17: 2, b42: 1 },
    };
    for (const [key, value] of Object.entries(one)) items[key + (copy || '')] = value;
  }
  return items;
}

/** Adds a line to a list as a ported controller does, and answers with the list's length. */
async function addLine(ctx) {
  const lines = ctx.session.userdata('lines') || [];
  await pause(Number(ctx.query.wait));
  ctx.session.set_userdata('lines', [...lines, ++counter]);
  ctx.body = `${lines.length + 1}`;
}

/** Keeps its session locked until the parent's next message. */
async function hold(ctx) {
  process.send('holding');
  await once(process, 'message');
  ctx.body = 'ok';
}

app.use((ctx) => {
  const { path } = ctx;
  if (path === '/sign-in') signIn(ctx, itemsOf(Number(ctx.query.id), Number(ctx.query.scale)));
  else if (path !== '/first' && !user(ctx)) return void (ctx.status = 401);
  else if (path === '/add') return addLine(ctx);
  else if (path === '/hold') return hold(ctx);
  else if (path !== '/read') set(ctx, ++counter);
  ctx.body = 'ok';
});

const ANSWERS = {
  heap: () => (global.gc(), process.memoryUsage().heapUsed),
  gc: () => sessions.gc(),
  settings: () => settings,
  connections: () => promisify(server.getConnections).call(server),
  'let go': () => 'done',
};
process.on('message', async (question) => process.send(await ANSWERS[question]()));
process.on('disconnect', () => process.exit());
const server = app.listen(0, '127.0.0.1', () => process.send(server.address().port));
