// Two of koa-session's members are ordinary item names here, so code that relies on them goes wrong
// with no error. An app may have items of those names, so each gets a warning and is still allowed.
import { warnOnce } from '../model/warnings';
import type { Items } from './items';

/** Call this when a route reads `ctx.session.isNew`, and there is no such item. */
export function warnOfIsNew(items: Items): void {
  warnOnceForMiddleware(
    items,
    'SESSION_IS_NEW',
    'ctx.session.isNew is undefined here, unlike in koa-session, so "if (!ctx.session.isNew)" lets ' +
      "everyone in. Test an item that your login sets, as in ctx.session.has_userdata('user_id'). " +
      "If isNew is an item of your own, read it with userdata('isNew'), which gives no warning.",
  );
}

/** Call this when a route assigns `ctx.session.maxAge`, and there is no such item. */
export function warnOfMaxAge(items: Items): void {
  warnOnceForMiddleware(
    items,
    'SESSION_MAX_AGE',
    'Assigning ctx.session.maxAge stores an item here, and unlike in koa-session it does not change ' +
      'how long the session lasts. Call ctx.session.set_expiration(), which takes seconds and not ' +
      "milliseconds. If maxAge is an item of your own, store it with set_userdata('maxAge', value), " +
      'which gives no warning.',
  );
}

function warnOnceForMiddleware(items: Items, code: string, message: string): void {
  // Each ciSession() has one object of rules, which all its requests share.
  warnOnce(items.handle.rules, code, message);
}
