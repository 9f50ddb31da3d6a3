import type { DriverName, HandlerName } from './readers';
import type { DriverClass, LegacyFormatName, LockRule } from './settings';
import type { ByVersion } from './version';

// Numbers and booleans may be strings, so that a value from process.env needs no conversion.
type Numeric = number | string;
type Flag = boolean | string;
/** The config.php of versions 3 and 4 has NULL for a setting that is not used. */
type Unset = ByVersion<undefined, undefined | null>;
/** It may also have FALSE for one that is empty. */
type Empty = ByVersion<never, false>;
type AnyCase<Word extends string> = Word | Lowercase<Word> | Uppercase<Word>;
type SameSite = AnyCase<'Lax' | 'Strict' | 'None'> | ByVersion<never, '' | false>;

/** The settings, under CodeIgniter's names. One that is `undefined` keeps its default. */
export interface SessionConfig {
  /**
   * The version of CodeIgniter whose session calls and results `ctx.session` follows. In TypeScript,
   * declare 3 or 4 in `SessionVersion` too. Default: 2.
   */
  ci_version?: ByVersion<2, 3, 4> | undefined;
  /**
   * The secret that signs and encrypts cookies. Use 32 characters or more, as from
   * `npx ci-session keygen`. To replace a key, give a list: the first key writes, and all of them
   * read. It has no default, and is required unless `sess_format` is `'ci3'` or `'ci4'`.
   */
  encryption_key?: string | readonly (string | undefined)[] | Unset;
  /** The name of the session cookie. Default: `'ci_session'`. */
  sess_cookie_name?: string | Empty | Unset;
  /**
   * How many seconds an idle session lasts. In version 2, 0 means two years. In versions 3 and 4,
   * 0 means until the browser closes or the session has been idle for a day. In the formats `'ci3'`
   * and `'ci4'`, php.ini's `session.gc_maxlifetime` takes the place of that day. In the format
   * `'ci3'`, `null` means 0. Default: 7200.
   */
  sess_expiration?: Numeric | Empty | Unset;
  /**
   * Whether the browser drops the cookie when it closes. `sess_expiration` still applies.
   * Default: false.
   */
  sess_expire_on_close?: Flag | Unset;
  /**
   * Whether the cookie is encrypted, so that the visitor cannot read what is in it. Otherwise it is
   * only signed. It has no effect in the formats `'ci3'` and `'ci4'`. Default: false.
   */
  sess_encrypt_cookie?: Flag | Unset;
  /** Whether to keep the items in a database, when `sess_driver` is not set. Default: false. */
  sess_use_database?: Flag | Unset;
  /**
   * The database driver's table, as `table` or `database.table` (on PostgreSQL, `schema.table`). With
   * the Redis driver in the native format, it is the prefix of the keys. Default: `'ci_sessions'`.
   */
  sess_table_name?: string | Unset;
  /**
   * How many seconds pass before a session in use gets a new ID (a rotation). 0 means every second
   * in version 2, and never in versions 3 and 4. Default: 300.
   */
  sess_time_to_update?: Numeric | Empty | Unset;
  /** Whether a session works only from the IP address that started it. Default: false. */
  sess_match_ip?: Flag | Unset;
  /**
   * Whether a session works only with the User-Agent header that started it. Default: true in
   * version 2, and false in versions 3 and 4.
   */
  sess_match_useragent?: Flag | Unset;
  /** Text to put before the cookie's name. Versions 3 and 4 do not add it. Default: `''`. */
  cookie_prefix?: string | Empty | Unset;
  /**
   * The cookie's Domain attribute. With `'example.com'`, subdomains get the cookie too.
   * Default: `''`, which sends it only to the host that set it.
   */
  cookie_domain?: string | Empty | Unset;
  /** The URL path at and below which the browser sends the cookie. Default: `'/'`. */
  cookie_path?: string | Empty | Unset;
  /**
   * Whether the browser sends the cookie only over HTTPS. `'auto'` follows `ctx.secure`, and `true`
   * also works behind a TLS proxy that Koa does not trust. Default: `'auto'`.
   */
  cookie_secure?: Flag | Unset;
  /**
   * Whether the cookie is hidden from scripts in the page. In the formats `'ci3'` and `'ci4'` it
   * always is, as in PHP. Default: true.
   */
  cookie_httponly?: Flag | Unset;
  /**
   * The cookie's SameSite attribute, which limits its use in requests from other sites. `'None'`
   * turns on `cookie_secure`. Default: `'Lax'`.
   */
  cookie_samesite?: SameSite | Unset;
  /**
   * Another name for `cookie_samesite` in versions 3 and 4. It wins if both are set, and it is the
   * only one that CodeIgniter 3 reads. Default: the value of `cookie_samesite`.
   */
  sess_samesite?: ByVersion<never, SameSite> | Unset;
  /**
   * Versions 3 and 4 accept this setting so that a PHP config can be copied, but it has no effect.
   * An old ID always stops working after `sess_rotation_grace`. Default: not set.
   */
  sess_regenerate_destroy?: ByVersion<never, Flag> | Unset;
  /**
   * Whether the browser keeps a separate cookie for each site that embeds the app in a frame. It
   * turns on `cookie_secure`. Default: false.
   */
  cookie_partitioned?: Flag | Unset;
  /**
   * Where the items are kept: `'cookie'`, `'files'`, `'database'`, `'redis'`, or a driver class of
   * your own. A CodeIgniter 4 handler's name, such as `'FileHandler'`, works too.
   * Default: `'database'` if `sess_use_database` is on, and otherwise `'cookie'`.
   */
  sess_driver?: DriverName | HandlerName | DriverClass | Unset;
  /**
   * Where the driver keeps its records, as in PHP: a folder for `'files'`, a table for `'database'`,
   * or `tcp://host:port` for `'redis'`. A table here wins over `sess_table_name`, and an address
   * over `redis`. Default: not set.
   */
  sess_save_path?: string | null | Unset;
  /**
   * The database driver's connection: a `mysql://` or `postgres://` URL, pool options, or your own
   * pool from mysql2 or pg, which is never closed for you. Default: not set.
   */
  database?: string | object | Unset;
  /**
   * The Redis driver's connection: a `redis://` URL, ioredis options, or your own client or cluster,
   * which is never closed for you. Default: not set.
   */
  redis?: string | object | Unset;
  /** Whether a new session gets no cookie and no record until it is written to. Default: false. */
  sess_lazy_create?: Flag | Unset;
  /**
   * How many seconds after its creation a session ends, even if it is in use. It needs the native
   * format. Default: 0, which sets no limit.
   */
  sess_absolute_expiration?: Numeric | Unset;
  /**
   * The item that says who is signed in, such as `'user_id'`. Dots reach inside an item, as in
   * `'passport.user'`. It turns on the middleware's `list()` and `destroy()`, and needs a server-side
   * driver in the native format. Default: not set.
   */
  sess_user_key?: string | Unset;
  /**
   * How many sessions one user may have, up to 250. A further login ends the one that was used
   * longest ago. It needs `sess_user_key`. Default: 0, which leaves only the limit of 250.
   */
  sess_max_per_user?: Numeric | Unset;
  /**
   * How many seconds the old ID still works after a rotation, so that requests already under way
   * keep their session. They count from the new ID's first use. The most is 3600. Default: 30.
   */
  sess_rotation_grace?: Numeric | Unset;
  /**
   * How many seconds the store may take to open a session, and again to save it, before the request
   * fails with status 503. Fractions are allowed. Default: 5.
   */
  sess_store_timeout?: Numeric | Unset;
  /**
   * Whether the requests of one session take turns, as in CodeIgniter 3 and 4. With a function, only
   * those do for which it returns true. It needs a server-side driver. Default: false.
   *
   * @example
   * sess_lock: (ctx) => ctx.method === 'POST',
   */
  sess_lock?: Flag | LockRule | Unset;
  /**
   * How many seconds to wait for a session's lock before the request fails with status 503. Only
   * `sess_lock` and the formats `'ci3'` and `'ci4'` use it. Default: 30.
   */
  sess_lock_timeout?: Numeric | Unset;
  /**
   * How many characters the PHP site's session IDs have, from 22 to 256. It has no default, and is
   * required with the formats `'ci3'` and `'ci4'`.
   */
  sess_id_length?: Numeric | Unset;
  /** The most bytes that a record in the store may have. Default: 65535, which a TEXT column holds. */
  sess_max_size?: Numeric | Unset;
  /**
   * How cookies and records are encoded. Choose one of CodeIgniter's formats to share sessions with
   * a live PHP site. Default: `'native'`.
   */
  sess_format?: 'native' | ByVersion<LegacyFormatName, 'ci3' | 'ci4'> | Unset;
  /**
   * CodeIgniter 2 formats whose sessions are still read, and then rewritten in the native format, so
   * that replacing the PHP site signs nobody out. Default: `[]`.
   */
  sess_accept_formats?: readonly LegacyFormatName[] | Unset;
  /**
   * The old values of settings that you have changed, such as the driver or the cookie's name. Each
   * live session moves from that set-up to the current one as it is used. Default: not set.
   */
  sess_previous?: Omit<SessionConfig, 'sess_previous' | 'config_file'> | Unset;
  /**
   * The character set of the PHP site's text, as `charset` in its config. Only CodeIgniter's formats
   * use it. Default: `'UTF-8'`.
   */
  charset?: string | Unset;
  /**
   * The clock of the PHP site's sessions, as `time_reference` in its config.php. Only CodeIgniter 2's
   * formats use it. Default: `'local'`.
   */
  time_reference?: ByVersion<AnyCase<'local' | 'gmt'>, string | false> | Unset;
  /**
   * The path of the config file, or `false` to read none. Pass it to `ciSession()`.
   * Default: `config/session.ts`, `.js`, `.mjs` or `.cjs` in the working directory, or else near
   * the entry script.
   */
  config_file?: string | false | Unset;
}
