// One server process of the burst test. Its parent moves its clock.
import { setTimeout as pause } from 'node:timers/promises';
import Koa from 'koa';
import { ciSession } from 'koa-ci-session';
import { clock } from '../support/clock.mjs';
import { connectCluster } from '../support/servers.mjs';

const { nodes, ...settings } = JSON.parse(process.argv[2]);
const sessions = ciSession({ ...settings, ...(nodes && { redis: connectCluster(nodes) }) });
const app = new Koa();
app.use(sessions);
app.use(async (ctx) => {
  const { key, wait, login, destroy, devices, line } = ctx.query;
  if (wait) await pause(Number(wait));
  if (ctx.query.logout) ctx.session.sess_destroy();
  if (key) ctx.session.set_userdata(key, true);
  if (key?.startsWith('k')) ctx.session.update_userdata('count', (count) => (count || 0) + 1);
  if (line) {
    const cart = ctx.session.userdata('cart') || [];
    await pause(2);
    ctx.session.set_userdata('cart', [...cart, line]);
  }
  if (login) {
    ctx.session.sess_regenerate();
    ctx.session.user = login;
  }
  ctx.body = ctx.session.all_userdata();
  if (destroy) ctx.body = { count: await sessions.destroy(destroy) };
  if (devices && ctx.session.user)
    ctx.body.devices = await sessions.list(ctx.session.user, ctx.session);
});

process.on('message', (now) => (clock.set(now), process.send('set')));
await sessions.ready();
const server = app.listen(0, '127.0.0.1', () => process.send(server.address().port));
