// A site in a child process that has given up root, for what only another user can show.
import { once } from 'node:events';
import { ROOT } from '../../examples/setup.mjs';
import { clock } from './clock.mjs';
import { launch, stop } from './servers.mjs';
import { KEY, onCleanUp } from './site.mjs';

/** `describe`, or `describe.skip` with the reason in its title. */
export function describeAsRoot(title, body) {
  if (process.getuid() === 0) return describe(title, body);
  return describe.skip(`${title} (SKIPPED: these tests need root)`, body);
}

// The checkout may be in root's home, so everything is loaded before the user changes.
// koffi is loaded through the library, since Node looks for it again from each folder that asks.
const SCRIPT = `
const { uid, settings, now } = JSON.parse(process.argv[1]);
Date.now = () => now * 1000;
require('./dist/drivers/files/flock.js').loadFlock();
const sessions = require('koa-ci-session').ciSession(settings);
const app = new (require('koa'))();
const [errors, warnings] = [[], []];
process.on('warning', ({ code, message }) => warnings.push({ code, message }));
app.on('error', ({ message }) => errors.push(message));
app.use(sessions).use(async (ctx) => {
  ctx.body = { result: await eval(ctx.query.route)(ctx.session) };
});
const server = app.listen(0, '127.0.0.1', () => {
  process.setgroups([]);
  process.setgid(uid);
  process.setuid(uid);
  process.send(server.address().port);
});
process.on('message', async (method) => {
  const result = await sessions[method]().catch(({ code, message }) => ({ code, message }));
  setImmediate(() => process.send({ result, errors, warnings }));
});`;

export async function startSiteAs(uid, given) {
  const settings = { config_file: false, encryption_key: KEY, ...given };
  const args = ['-e', SCRIPT, JSON.stringify({ uid, settings, now: clock.now() })];
  const stdio = ['ignore', 'ignore', 'ignore', 'ipc'];
  const child = launch(process.execPath, args, { cwd: ROOT, stdio });
  onCleanUp(() => stop(child));
  const [port] = await once(child, 'message');
  return {
    /** The result or error of `ready` or `gc`, with all the errors and warnings so far. */
    async call(method) {
      child.send(method);
      return (await once(child, 'message'))[0];
    },
    /** Runs a route's source in the child. `browser` is any object with a `cookie`. */
    async visit(browser, route) {
      const url = `http://127.0.0.1:${port}/?route=${encodeURIComponent(route)}`;
      const response = await fetch(url, { headers: { cookie: browser.cookie ?? '' } });
      if (!response.ok) throw new Error(`The child answered ${response.status}`);
      browser.cookie = response.headers.getSetCookie().at(-1)?.split(';')[0] ?? browser.cookie;
      return (await response.json()).result;
    },
  };
}
