// A Koa app whose one route runs whatever a test hands it, and a browser to visit it with.
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { expect } from 'chai';
import Koa from 'koa';
import { ciSession } from 'koa-ci-session';
import supertest from 'supertest';

export const KEY = 'a-key-for-tests-only-0123456789abcdef';
export const AJAX = { headers: { 'X-Requested-With': 'XMLHttpRequest' } };

/** A route that sets one item. */
export const set = (key, value) => (session) => session.set_userdata(key, value);

/** The results of so many calls, made in parallel. */
export const times = (count, make) => Promise.all(Array.from({ length: count }, (_, i) => make(i)));

const cleanUps = [];

export function onCleanUp(step) {
  cleanUps.push(step);
}

export async function cleanUp() {
  while (cleanUps.length > 0) await cleanUps.pop()();
}

/** Collects the process's warnings. The function gives their codes, or another field. */
export function warnings() {
  const seen = [];
  const collect = (warning) => seen.push(warning);
  process.on('warning', collect);
  onCleanUp(() => process.off('warning', collect));
  return (field = 'code') => seen.map((warning) => warning[field]);
}

export function fixture(name) {
  return JSON.parse(readFileSync(new URL(`../fixtures/${name}.json`, import.meta.url), 'utf8'));
}

export function middleware(settings) {
  const sessions = ciSession({ config_file: false, encryption_key: KEY, ...settings });
  onCleanUp(() => sessions.close());
  return sessions;
}

export async function listen(app) {
  const server = app.listen(0, '127.0.0.1');
  await once(server, 'listening');
  onCleanUp(() => server.close().closeAllConnections());
  return Object.assign(server, { url: `http://127.0.0.1:${server.address().port}` });
}

export async function startSite(settings, { App = Koa, before } = {}) {
  const app = new App({ proxy: true });
  const site = { app, errors: [], rejections: [], routes: [], sessions: middleware(settings) };
  app.on('error', (error) => site.errors.push(error));
  app.on('session:rejected', ({ reason }) => site.rejections.push(reason));
  Object.assign(site, {
    isMoving: Boolean(settings?.sess_previous ?? settings?.cookie_prefix),
    moves: 0,
  });
  app.on('session:moved', () => site.moves++);
  if (before) app.use(before);
  app.use(site.sessions);
  app.use((ctx) => site.routes[ctx.get('X-Route')](ctx));
  site.server = await listen(app);
  site.codes = () => site.errors.map(({ code }) => code);
  site.browser = (cookie, headers) => new Browser(site, cookie, headers);
  site.signIn = async (items = { user: 7 }) => {
    const browser = site.browser();
    await browser.visit((session) => session.set_userdata(items));
    return browser;
  };
  return site;
}

/** A signed-in browser on a site that is still starting, as in `await signInTo(open())`. */
export async function signInTo(startingSite, items) {
  const site = await startingSite;
  return site.signIn(items);
}

/** Signs a new browser in, and gives the item that its next request finds under `key`. */
export async function readBack(site, key, items) {
  const browser = await site.signIn(items);
  return browser.get(key);
}

/** A promise that a test resolves, to put requests in a chosen order. */
export function gate() {
  let open;
  return Object.assign(new Promise((resolve) => (open = resolve)), { open });
}

export async function rejection(promise) {
  return promise.then(
    () => expect.fail('expected a rejection'),
    (error) => error,
  );
}

export function thrown(action) {
  try {
    action();
  } catch (error) {
    return error;
  }
  return expect.fail('expected an error');
}

class Browser {
  constructor(site, cookie, headers = {}) {
    Object.assign(this, { site, cookie, headers });
  }

  /** Another browser with a copy of the cookie. */
  copy(site = this.site) {
    return new Browser(site, this.cookie, this.headers);
  }

  /** The response, with `result` from the route and our `cookies`. Keeps a cookie past its expiry. */
  async request(route = () => {}, { site = this.site, method = 'get', path = '/', headers } = {}) {
    let result;
    const index = site.routes.push(async (ctx) => {
      ctx.body = 'ok';
      result = await route(ctx.session, ctx);
    });
    const client = supertest(site.server.url);
    const response = await client[method](path)
      .set({ 'X-Route': index - 1, ...(this.cookie && { Cookie: this.cookie }) })
      .set({ ...this.headers, ...headers });
    const cookies = (response.headers['set-cookie'] ?? []).filter((line) => /SameSite=/.test(line));
    // During a move, the expiry of the old cookie may go before ours.
    const ours = site.isMoving
      ? cookies.filter((line, i) => i > 0 || cookies.length === 1 || !/Max-Age=0;/.test(line))
      : cookies;
    expect(ours.length, 'Set-Cookie headers of ours').to.be.at.most(1);
    if (ours[0]) this.cookie = /Max-Age=0;/.test(ours[0]) ? undefined : ours[0].split(';')[0];
    return Object.assign(response, { result, cookies });
  }

  /** What the route returns. The response must be a 200. */
  async visit(route, options) {
    const { status, result } = await this.request(route, options);
    if (status !== 200) throw (options?.site ?? this.site).errors.at(-1) ?? new Error(`${status}`);
    return result;
  }

  get(key, options) {
    return this.visit((session) => session.userdata(key), options);
  }

  /** A request that has read its session and waits. `finish(route)` lets it go on. */
  async begin(options) {
    const [arrived, released] = [gate(), gate()];
    onCleanUp(() => released.open(() => {}));
    const response = this.request(async (session, ctx) => {
      arrived.open(session);
      return (await released)(session, ctx);
    }, options);
    const session = await Promise.race([arrived, response.then(() => expect.fail('no route ran'))]);
    return { session, finish: (route = () => {}) => (released.open(route), response) };
  }
}
