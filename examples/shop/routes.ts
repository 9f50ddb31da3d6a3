import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import type { Next, ParameterizedContext as Context } from 'koa';
import Router from 'koa-router';
import { PRODUCTS, type Product } from './catalog';
import { showDevices } from './devices-page';
import { refuse, succeed } from './notices';
import { showShop } from './page';
import { sessions } from './sessions';

const MAX_NAME = 60;
const THIRTY_DAYS = 30 * 24 * 60 * 60;
const UNTIL_BROWSER_CLOSES = 0;
const STYLE = readFileSync(join(__dirname, 'style.css'));

/** A real shop would keep its orders in a database. */
let orderCount = 0;

export const router = new Router();

router.get('/', showShop);

router.get('/style.css', (ctx) => {
  // A response that happens to carry the session's cookie is made private all the same.
  ctx.set('Cache-Control', 'public, max-age=600');
  ctx.type = 'css';
  ctx.body = STYLE;
});

router.post('/sign-in', (ctx) => {
  const { name, remember } = ctx.request.body as { name?: unknown; remember?: unknown };
  const username = typeof name === 'string' ? name.trim() : '';
  if (!username || username.length > MAX_NAME) {
    return refuse(ctx, `Enter a name of 1 to ${MAX_NAME} characters.`);
  }
  ctx.session.sess_regenerate();
  ctx.session.set_userdata('username', username);
  ctx.session.set_expiration(remember ? THIRTY_DAYS : UNTIL_BROWSER_CLOSES);
  succeed(ctx, `Welcome, ${username}.`);
});

router.post('/sign-out', (ctx) => {
  ctx.session.sess_destroy();
  succeed(ctx, 'You are signed out.');
});

router.post('/cart/:sku', (ctx) => {
  const { sku, name } = findProduct(ctx, ctx.params.sku);
  const count = ctx.session.userdata(`cart:${sku}`) || 0;
  ctx.session.set_userdata(`cart:${sku}`, count + 1);
  succeed(ctx, `${name} is in your cart.`);
});

router.post('/cart/:sku/remove', (ctx) => {
  const { sku, name } = findProduct(ctx, ctx.params.sku);
  ctx.session.unset_userdata(`cart:${sku}`);
  succeed(ctx, `${name} is no longer in your cart.`);
});

router.post('/checkout', requireUser, (ctx) => {
  const keys = PRODUCTS.map(({ sku }) => `cart:${sku}`);
  if (keys.some((key) => ctx.session.has_userdata(key))) {
    orderCount++;
    ctx.session.unset_userdata(keys);
    ctx.session.set_tempdata('last_order', orderCount, 60);
  }
  // A form that is sent twice finds the cart empty, and gets the same answer as the first time.
  const order = ctx.session.tempdata('last_order');
  if (!order) return refuse(ctx, 'Add a tea first.');
  succeed(ctx, `Order ${order} is placed. This notice came through two redirects.`, '/receipt');
});

router.get('/receipt', (ctx) => {
  ctx.session.keep_flashdata('notice');
  ctx.redirect('/');
});

router.get('/devices', requireUser, async (ctx) => {
  showDevices(ctx, await sessions.list(ctx.state.username, ctx.session));
});

router.post('/devices/sign-out', requireUser, async (ctx) => {
  const { handle } = ctx.request.body as { handle?: unknown };
  if (typeof handle !== 'string') return ctx.throw(400);
  // A handle of another user's session ends nothing, so it needs no check.
  const count = await sessions.destroy(ctx.state.username, { only: handle, except: ctx.session });
  reportSignOuts(ctx, count);
});

router.post('/devices/sign-out-others', requireUser, async (ctx) => {
  reportSignOuts(ctx, await sessions.destroy(ctx.state.username, { except: ctx.session }));
});

/** This goes on each route. `router.use('/devices', …)` would let /Devices through. */
async function requireUser(ctx: Context, next: Next): Promise<void> {
  ctx.state.username = ctx.session.userdata('username');
  if (!ctx.state.username) return refuse(ctx, 'Sign in first.');
  await next();
}

function findProduct(ctx: Context, sku: string | undefined): Product {
  return PRODUCTS.find((product) => product.sku === sku) ?? ctx.throw(404);
}

function reportSignOuts(ctx: Context, count: number): void {
  succeed(ctx, `Signed out ${count} ${count === 1 ? 'device' : 'devices'}.`, '/devices');
}
