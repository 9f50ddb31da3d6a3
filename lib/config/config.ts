import type { DriverClass, LegacyFormatName } from './settings';

// Values from the environment are strings, and are taken as they come.
type Numeric = number | string;
type Flag = boolean | string;

/** The settings, under CodeIgniter's names. One that is `undefined` keeps its default. */
export interface SessionConfig {
  /** The secret behind every cookie. Required. In a list, the first writes and all read. */
  encryption_key?: string | readonly (string | undefined)[];
  /** Default: `'ci_session'`. */
  sess_cookie_name?: string;
  /** Seconds that a session lasts after `last_activity`. 0 is two years. Default: 7200. */
  sess_expiration?: Numeric;
  /** Whether the browser drops the cookie when it closes. Default: false. */
  sess_expire_on_close?: Flag;
  /** Whether the cookie is encrypted, and not only signed. Default: false. */
  sess_encrypt_cookie?: Flag;
  /** Whether items are kept in MySQL or MariaDB. Default: false. */
  sess_use_database?: Flag;
  /** The table, or the prefix of the keys in Redis. Default: `'ci_sessions'`. */
  sess_table_name?: string;
  /** Seconds between changes of the ID and `last_activity`. Default: 300. */
  sess_time_to_update?: Numeric;
  /** Whether a session is tied to its IP address. Default: false. */
  sess_match_ip?: Flag;
  /** Whether a session is tied to its user agent. Default: true. */
  sess_match_useragent?: Flag;
  /** Goes before the cookie's name. Default: `''`. */
  cookie_prefix?: string;
  /** Default: `''`, which is this host alone. */
  cookie_domain?: string;
  /** Default: `'/'`. */
  cookie_path?: string;
  /** `'auto'`, the default, follows `ctx.secure`. `true` works behind any TLS proxy. */
  cookie_secure?: Flag;
  /** Whether the cookie is hidden from scripts. Default: true. */
  cookie_httponly?: Flag;
  /** Default: `'Lax'`. */
  cookie_samesite?: 'Lax' | 'Strict' | 'None';
  /** Where the items live. Default: by `sess_use_database`. */
  sess_driver?: 'cookie' | 'database' | 'redis' | DriverClass;
  /** A `mysql://` URL, mysql2 pool options, or your own pool, which is never closed for you. */
  database?: string | object;
  /** A `redis://` URL, ioredis options, or your own client or cluster, never closed for you. */
  redis?: string | object;
  /** Whether to store nothing, and send no cookie, until something is written. Default: false. */
  sess_lazy_create?: Flag;
  /** Seconds from creation after which a session ends, active or not. Default: 0, which is off. */
  sess_absolute_expiration?: Numeric;
  /** Seconds that the previous ID works once the new one has been used. Default: 30. */
  sess_rotation_grace?: Numeric;
  /** Seconds to wait for the store before answering 503. Default: 5. */
  sess_store_timeout?: Numeric;
  /** The most bytes in a server-side record. Default: 65535, which a TEXT column holds. */
  sess_max_size?: Numeric;
  /** `'ci2.2'` or `'ci2.1'` shares sessions with CodeIgniter 2. Default: `'native'`. */
  sess_format?: 'native' | LegacyFormatName;
  /** CodeIgniter formats to read and rewrite as native. Default: none. */
  sess_accept_formats?: readonly LegacyFormatName[];
  /** The PHP site's `charset`, for the CodeIgniter formats. Default: `'UTF-8'`. */
  charset?: string;
  /** The PHP site's `time_reference`, for the CodeIgniter formats. Default: `'local'`. */
  time_reference?: 'local' | 'gmt';
  /** A file to read in place of `config/session.ts`, or `false` for none. */
  config_file?: string | false;
}
