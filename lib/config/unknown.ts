// The errors for names that are not settings. Several of koa-session's options have no name or unit
// in common with ours. So the nearest name by spelling would mislead, and each of those gets
// advice of its own.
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

/** The error for these unknown names. It covers all that are koa-session's, to save retries. */
export function unknownSettingsError(names: string[], settingNames: string[]): Error {
  const lines = names
    .filter((name) => ADVICE.has(name))
    .map((name) => `"${name}" is not a session setting, but koa-session's. ${ADVICE.get(name)}`);
  if (lines.length === 0) return misspellingError(names[0]!, settingNames);
  return configError(`${lines.join('\n')}\ndocs/koa-session.md compares the two packages.`);
}

/** The error for a misspelt setting. It suggests the name that shares the most pairs of letters. */
function misspellingError(name: string, settingNames: string[]): Error {
  const letterPairs = (word: string): string[] => [...word].map((_, i) => word.slice(i, i + 2));
  const givenPairs = new Set(letterPairs(name.toLowerCase()));
  const similarity = (known: string): number => {
    const sharedPairs = letterPairs(known).filter((pair) => givenPairs.has(pair));
    return sharedPairs.length / (known.length + name.length);
  };
  const [nearest] = [...settingNames].sort((a, b) => similarity(b) - similarity(a));
  const hint = similarity(nearest!) > 0.3 ? `Did you mean ${nearest}?` : 'Remove it.';
  return configError(
    `${JSON.stringify(name)} is not a session setting. ${hint} docs/settings.md lists them all.`,
  );
}
