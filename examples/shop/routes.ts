import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import type { Context } from 'koa';
import Router from 'koa-router';
import { PRODUCTS } from './catalog';
import { devicesPage } from './devices-page';
import { page } from './page';
import { sessions } from './sessions';

const MAX_NAME = 60;
const THIRTY_DAYS = 30 * 24 * 60 * 60;
const STYLE = readFileSync(join(__dirname, 'style.css'));

export const router = new Router();

router.get('/', (ctx) => {
  // Otherwise the Back button could show a signed-in page after signing out.
  ctx.set('Cache-Control', 'no-store');
  ctx.type = 'html';
  ctx.body = page(ctx.session, ctx.session.flashdata('notice') || ctx.state.notice);
});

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
    return goHome(ctx, `Enter a name of 1 to ${MAX_NAME} characters.`);
  }
  ctx.session.sess_regenerate();
  ctx.session.set_userdata('username', username);
  ctx.session.set_expiration(remember ? THIRTY_DAYS : null);
  goHome(ctx, `Welcome, ${username}.`);
});

router.post('/cart/:sku', (ctx) => {
  const product = PRODUCTS.find(({ sku }) => sku === ctx.params.sku);
  if (!product) return ctx.throw(404);
  const key = `cart:${product.sku}` as const;
  ctx.session.set_userdata(key, (ctx.session.userdata(key) || 0) + 1);
  goHome(ctx, `${product.name} is in your cart.`);
});

router.post('/checkout', (ctx) => {
  const keys = PRODUCTS.map(({ sku }) => `cart:${sku}`);
  if (!ctx.session.userdata('username')) return goHome(ctx, 'Sign in to check out.');
  if (!keys.some((key) => ctx.session.has_userdata(key))) return goHome(ctx, 'Add a tea first.');
  ctx.session.unset_userdata(keys);
  ctx.session.set_flashdata('notice', 'Order placed. This notice came through two redirects.');
  ctx.redirect('/receipt');
});

router.get('/receipt', (ctx) => {
  ctx.session.keep_flashdata('notice');
  ctx.redirect('/');
});

router.post('/sign-out', (ctx) => {
  ctx.session.sess_destroy();
  goHome(ctx, 'You are signed out.');
});

router.use('/devices', (ctx, next) => {
  ctx.state.username = ctx.session.userdata('username');
  return ctx.state.username
    ? next()
    : goHome(ctx, ctx.state.notice ?? 'Sign in to see your devices.');
});

router.get('/devices', async (ctx) => {
  const devices = await sessions.list(ctx.state.username, ctx.session);
  ctx.set('Cache-Control', 'no-store');
  ctx.type = 'html';
  ctx.body = devicesPage(devices, ctx.session.flashdata('notice'));
});

router.post('/devices/sign-out', async (ctx) => {
  const { handle } = ctx.request.body as { handle?: unknown };
  if (typeof handle !== 'string') return ctx.throw(400);
  // A handle of another user's session ends nothing, so it needs no check.
  const count = await sessions.destroy(ctx.state.username, { only: handle, except: ctx.session });
  goToDevices(ctx, count);
});

router.post('/devices/sign-out-others', async (ctx) => {
  goToDevices(ctx, await sessions.destroy(ctx.state.username, { except: ctx.session }));
});

function goToDevices(ctx: Pick<Context, 'session' | 'redirect'>, count: number): void {
  ctx.session.set_flashdata('notice', `Signed out ${count} ${count === 1 ? 'device' : 'devices'}.`);
  ctx.redirect('/devices');
}

function goHome(ctx: Pick<Context, 'session' | 'redirect'>, notice: string): void {
  ctx.session.set_flashdata('notice', notice);
  ctx.redirect('/');
}
