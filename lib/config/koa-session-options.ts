// koa-session's options are not settings here, and several have no name or unit in common with ours.
// So the nearest name by spelling would mislead, and each option gets advice of its own.
import { configError } from '../model/errors';

const USE_EXPIRATION =
  'Use sess_expiration, which is in seconds and not milliseconds. ' +
  "In place of 'session', set sess_expire_on_close to true.";
const ALWAYS_RENEWED =
  'Remove it: a session that is in use is always renewed, every sess_time_to_update seconds.';
const USE_DRIVER =
  "Use sess_driver: 'redis' with redis, 'database' with database, or 'files' with sess_save_path.";
const USE_ENCRYPTION = 'Remove it. To hide what is in the cookie, set sess_encrypt_cookie to true.';

/** koa-session's own options, and then those that it passes on to Koa's `ctx.cookies.set()`. */
const ADVICE = new Map(
  Object.entries({
    key: "Use sess_cookie_name for the cookie's name. The secret is encryption_key.",
    maxAge: USE_EXPIRATION,
    maxage: USE_EXPIRATION,
    rolling: ALWAYS_RENEWED,
    renew: ALWAYS_RENEWED,
    store: USE_DRIVER,
    ContextStore: USE_DRIVER,
    prefix: 'Use sess_table_name, which on Redis is the prefix of the keys.',
    signed: 'Remove it: the cookie is signed with encryption_key, and not with app.keys.',
    httpOnly: 'Use cookie_httponly.',
    secure: 'Use cookie_secure.',
    sameSite: "Use cookie_samesite, which is 'Lax', 'Strict' or 'None'.",
    encode: USE_ENCRYPTION,
    decode: USE_ENCRYPTION,
    autoCommit: 'Remove it: the session is always saved after the route.',
    overwrite: 'Remove it: the session cookie is set at most once in a response.',
    genid: 'Remove it: the library makes every ID.',
    externalKey: 'Remove it: the ID always travels in the cookie that sess_cookie_name names.',
    valid: 'Make that check in middleware after ciSession(), and call ctx.session.sess_destroy().',
    beforeSave: 'Make that change in middleware after ciSession(), once await next() has returned.',

    domain: 'Use cookie_domain.',
    path: 'Use cookie_path.',
    partitioned: 'Use cookie_partitioned.',
    secureProxy: 'Set cookie_secure to true.',
    expires: 'Use sess_expiration, which is a number of seconds and not a date.',
    priority: 'Remove it: the session cookie has no Priority attribute.',
  }),
);

/** Throws if any of these names is koa-session's. The error covers all of them, to save retries. */
export function refuseKoaSessionOptions(names: string[]): void {
  const lines = names
    .filter((name) => ADVICE.has(name))
    .map((name) => `"${name}" is not a session setting, but koa-session's. ${ADVICE.get(name)}`);
  if (lines.length === 0) return;
  throw configError(`${lines.join('\n')}\ndocs/koa-session.md compares the two packages.`);
}
