// Routes whose headers leave only once `wait()` has resolved.
import { Readable } from 'node:stream';

export const LATE_ROUTES = {
  async 'sess_write() and more work'(ctx, wait) {
    await ctx.session.sess_write();
    await wait();
  },
  'a stream with a late first byte'(ctx, wait) {
    async function* body() {
      await wait();
      yield* ['o', 'k'];
    }
    ctx.body = Readable.from(body());
  },
  'a late res.write()'(ctx, wait) {
    ctx.respond = false;
    wait().then(() => (ctx.res.write('o'), ctx.res.end('k')));
  },
  'a late res.end()'(ctx, wait) {
    ctx.respond = false;
    wait().then(() => ctx.res.end('ok'));
  },
  async 'a late writeHead()'(ctx, wait) {
    ctx.respond = false;
    await wait();
    ctx.res.writeHead(200).end('ok');
  },
  'a late writeHead() in a callback'(ctx, wait) {
    ctx.respond = false;
    wait().then(() => ctx.res.writeHead(200).end('ok'));
  },
};
