import type { DriverClass, LegacyFormatName } from './settings';

// Values from the environment are strings, and are taken as they come.
type Numeric = number | string;
type Flag = boolean | string;

/** The settings, under CodeIgniter's names. One that is `undefined` keeps its default. */
export interface SessionConfig {
  /** The secret behind every cookie. Required. In a list, the first writes and all read. */
  encryption_key?: string | readonly (string | undefined)[] | undefined;
  /** Default: `'ci_session'`. */
  sess_cookie_name?: string | undefined;
  /** Seconds that a session lasts after `last_activity`. 0 is two years. Default: 7200. */
  sess_expiration?: Numeric | undefined;
  /** Whether the browser drops the cookie when it closes. Default: false. */
  sess_expire_on_close?: Flag | undefined;
  /** Whether the cookie is encrypted, and not only signed. Default: false. */
  sess_encrypt_cookie?: Flag | undefined;
  /** Whether items are kept in MySQL or MariaDB. Default: false. */
  sess_use_database?: Flag | undefined;
  /** The table, or the prefix of the keys in Redis. Default: `'ci_sessions'`. */
  sess_table_name?: string | undefined;
  /** Seconds between changes of the ID and `last_activity`. Default: 300. */
  sess_time_to_update?: Numeric | undefined;
  /** Whether a session is tied to its IP address. Default: false. */
  sess_match_ip?: Flag | undefined;
  /** Whether a session is tied to its user agent. Default: true. */
  sess_match_useragent?: Flag | undefined;
  /** Goes before the cookie's name. Default: `''`. */
  cookie_prefix?: string | undefined;
  /** Default: `''`, which is this host alone. */
  cookie_domain?: string | undefined;
  /** Default: `'/'`. */
  cookie_path?: string | undefined;
  /** `'auto'`, the default, follows `ctx.secure`. `true` works behind any TLS proxy. */
  cookie_secure?: Flag | undefined;
  /** Whether the cookie is hidden from scripts. Default: true. */
  cookie_httponly?: Flag | undefined;
  /** Default: `'Lax'`. */
  cookie_samesite?: 'Lax' | 'Strict' | 'None' | undefined;
  /** For an app in another site's frame: one cookie for each embedding site. Default: false. */
  cookie_partitioned?: Flag | undefined;
  /** Where the items live. Default: by `sess_use_database`. */
  sess_driver?: 'cookie' | 'database' | 'redis' | DriverClass | undefined;
  /** A `mysql://` URL, mysql2 pool options, or your own pool, which is never closed for you. */
  database?: string | object | undefined;
  /** A `redis://` URL, ioredis options, or your own client or cluster, never closed for you. */
  redis?: string | object | undefined;
  /** Whether to store nothing, and send no cookie, until something is written. Default: false. */
  sess_lazy_create?: Flag | undefined;
  /** Seconds from creation after which a session ends, active or not. Default: 0, which is off. */
  sess_absolute_expiration?: Numeric | undefined;
  /** Seconds that the previous ID works once the new one has been used. Default: 30. */
  sess_rotation_grace?: Numeric | undefined;
  /** Seconds to wait for the store before answering 503. Default: 5. */
  sess_store_timeout?: Numeric | undefined;
  /** The most bytes in a server-side record. Default: 65535, which a TEXT column holds. */
  sess_max_size?: Numeric | undefined;
  /** `'ci2.2'` or `'ci2.1'` shares sessions with CodeIgniter 2. Default: `'native'`. */
  sess_format?: 'native' | LegacyFormatName | undefined;
  /** CodeIgniter formats to read and rewrite as native. Default: none. */
  sess_accept_formats?: readonly LegacyFormatName[] | undefined;
  /** The PHP site's `charset`, for the CodeIgniter formats. Default: `'UTF-8'`. */
  charset?: string | undefined;
  /** The PHP site's `time_reference`, for the CodeIgniter formats. Default: `'local'`. */
  time_reference?: 'local' | 'gmt' | undefined;
  /** A file to read in place of `config/session.ts`, or `false` for none. */
  config_file?: string | false | undefined;
}
