import type { DriverName, HandlerName } from './driver-names';
import type { DriverClass, LegacyFormatName } from './settings';
import type { ByVersion } from './version';

// Values from the environment are strings, and are taken as they come.
type Numeric = number | string;
type Flag = boolean | string;
/** The config.php of versions 3 and 4 has NULL for a setting that is not used. */
type Unset = ByVersion<undefined, undefined | null>;

/** The settings, under CodeIgniter's names. One that is `undefined` keeps its default. */
export interface SessionConfig {
  /** Whose calls and results to follow. Declare 3 or 4 in `SessionVersion` too. Default: 2. */
  ci_version?: ByVersion<2, 3, 4> | undefined;
  /** The secret behind every cookie. In a list, the first writes and all read. */
  encryption_key?: string | readonly (string | undefined)[] | Unset;
  /** Default: `'ci_session'`. */
  sess_cookie_name?: string | Unset;
  /**
   * Seconds that an idle session lasts. 0 is two years in version 2, and else until the browser
   * closes. Default: 7200.
   */
  sess_expiration?: Numeric | Unset;
  /** Whether the browser drops the cookie when it closes. Default: false. */
  sess_expire_on_close?: Flag | Unset;
  /** Whether the cookie is encrypted, and not only signed. Default: false. */
  sess_encrypt_cookie?: Flag | Unset;
  /** Whether items are kept in MySQL or MariaDB. Default: false. */
  sess_use_database?: Flag | Unset;
  /** The table, or the prefix of the keys in Redis. Default: `'ci_sessions'`. */
  sess_table_name?: string | Unset;
  /** Seconds between changes of the ID. In versions 3 and 4, 0 is never. Default: 300. */
  sess_time_to_update?: Numeric | Unset;
  /** Whether a session is tied to its IP address. Default: false. */
  sess_match_ip?: Flag | Unset;
  /** Whether a session is tied to its user agent. Default: true in version 2 only. */
  sess_match_useragent?: Flag | Unset;
  /** Goes before the cookie's name, in version 2 only. Default: `''`. */
  cookie_prefix?: string | Unset;
  /** Default: `''`, which is this host alone. */
  cookie_domain?: string | Unset;
  /** Default: `'/'`. */
  cookie_path?: string | Unset;
  /** `'auto'`, the default, follows `ctx.secure`. `true` works behind any TLS proxy. */
  cookie_secure?: Flag | Unset;
  /** Whether the cookie is hidden from scripts. Default: true. */
  cookie_httponly?: Flag | Unset;
  /** Default: `'Lax'`. */
  cookie_samesite?: 'Lax' | 'Strict' | 'None' | Unset;
  /** Versions 3 and 4: another name for `cookie_samesite`. */
  sess_samesite?: ByVersion<never, 'Lax' | 'Strict' | 'None'> | Unset;
  /** Versions 3 and 4: accepted. An old ID always ends after its grace. */
  sess_regenerate_destroy?: ByVersion<never, Flag> | Unset;
  /** For an app in another site's frame: one cookie for each embedding site. Default: false. */
  cookie_partitioned?: Flag | Unset;
  /** Where the items live. CodeIgniter 4's class names work too. Default: by `sess_use_database`. */
  sess_driver?: DriverName | HandlerName | DriverClass | Unset;
  /** A folder, a table or `tcp://host:port`, as in PHP. Comes before `sess_table_name` and `redis`. */
  sess_save_path?: string | null | Unset;
  /** A `mysql://` URL, mysql2 pool options, or your own pool, which is never closed for you. */
  database?: string | object | Unset;
  /** A `redis://` URL, ioredis options, or your own client or cluster, never closed for you. */
  redis?: string | object | Unset;
  /** Whether to store nothing, and send no cookie, until something is written. Default: false. */
  sess_lazy_create?: Flag | Unset;
  /** Seconds from creation after which a session ends, active or not. Default: 0, which is off. */
  sess_absolute_expiration?: Numeric | Unset;
  /** Seconds that the previous ID works once the new one has been used. Default: 30. */
  sess_rotation_grace?: Numeric | Unset;
  /** Seconds to wait for the store before answering 503. Default: 5. */
  sess_store_timeout?: Numeric | Unset;
  /** Seconds to wait for PHP's lock on a session before answering 503. Default: 30. */
  sess_lock_timeout?: Numeric | Unset;
  /** The length of the PHP site's IDs. Required with the formats `'ci3'` and `'ci4'`. */
  sess_id_length?: Numeric | Unset;
  /** The most bytes in a server-side record. Default: 65535, which a TEXT column holds. */
  sess_max_size?: Numeric | Unset;
  /** One of CodeIgniter's formats shares sessions with a live PHP site. Default: `'native'`. */
  sess_format?: 'native' | ByVersion<LegacyFormatName, 'ci3' | 'ci4'> | Unset;
  /** CodeIgniter formats to read and rewrite as native. Default: none. */
  sess_accept_formats?: readonly LegacyFormatName[] | Unset;
  /** The settings that were different before. Live sessions move over from there as they are used. */
  sess_previous?: Omit<SessionConfig, 'sess_previous' | 'config_file'> | Unset;
  /** The PHP site's `charset`, for the CodeIgniter formats. Default: `'UTF-8'`. */
  charset?: string | Unset;
  /** The PHP site's `time_reference`, for the CodeIgniter formats. Default: `'local'`. */
  time_reference?: 'local' | 'gmt' | Unset;
  /** A file to read in place of `config/session.ts`, or `false` for none. */
  config_file?: string | false | Unset;
}
