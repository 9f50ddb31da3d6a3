import { defineConfig } from 'koa-ci-session';

// ciSession() reads this file. Every setting is shown with its default.
// The variables named here come from the environment, or else from .env.
export default defineConfig({
  // Whose calls and results to follow. For 3 or 4, start from "npx ci-session init --ci 3".
  ci_version: 2,
  // The secret behind every cookie. In a list, the first key writes and all of them read.
  encryption_key: process.env.CI_ENCRYPTION_KEY,

  // The name of the cookie.
  sess_cookie_name: 'ci_session',
  // Seconds that a session lasts after last_activity. 0 is two years, renewed by use.
  sess_expiration: 7200,
  // Whether the browser drops the cookie when it closes.
  sess_expire_on_close: false,
  // Whether the cookie is encrypted, and not only signed.
  sess_encrypt_cookie: false,
  // Whether items are kept in MySQL or PostgreSQL. "npx ci-session schema" prints the table.
  sess_use_database: Boolean(process.env.DATABASE_URL),
  // The table, or the prefix of the keys in Redis.
  sess_table_name: 'ci_sessions',
  // Seconds between changes of the ID and last_activity. Keep it well under sess_expiration.
  sess_time_to_update: 300,
  // Whether a session is tied to its IP address.
  sess_match_ip: false,
  // Whether a session is tied to its user agent.
  sess_match_useragent: true,

  // Goes before the cookie's name.
  cookie_prefix: '',
  // Empty is this host alone. 'example.com' includes its subdomains.
  cookie_domain: '',
  // The path under which the browser sends the cookie.
  cookie_path: '/',
  // 'auto' follows ctx.secure. true works behind any TLS proxy.
  cookie_secure: 'auto',
  // Whether the cookie is hidden from scripts.
  cookie_httponly: true,
  // 'Lax', 'Strict' or 'None'.
  cookie_samesite: 'Lax',
  // For an app in another site's frame, with 'None': one cookie for each embedding site.
  cookie_partitioned: false,

  // 'cookie', 'database', 'redis', 'files' or a class. Left undefined, sess_use_database decides.
  sess_driver: undefined,
  // The folder of the files driver. As in PHP, it may also be a table or tcp://host:port.
  sess_save_path: undefined,
  // For the database driver: a mysql:// or postgres:// URL. Remove it for other drivers.
  database: process.env.DATABASE_URL,
  // For the Redis driver: a redis:// URL, or ioredis options.
  redis: undefined,
  // Whether to store nothing, and send no cookie, until something is written.
  sess_lazy_create: false,
  // Seconds from creation after which a session ends, active or not. 0 is off.
  sess_absolute_expiration: 0,
  // The item that says who is signed in, such as 'user_id'. It turns on list() and destroy().
  sess_user_key: undefined,
  // How many sessions one user may have. 0 leaves only the library's own limit of 250.
  sess_max_per_user: 0,
  // Seconds that the previous ID works once the new one has been used.
  sess_rotation_grace: 30,
  // Seconds to wait for the store before answering 503.
  sess_store_timeout: 5,
  // Whether a session's requests take turns, as in CodeIgniter 3 and 4. It needs a server-side driver.
  sess_lock: false,
  // Seconds to wait for that lock, or for PHP's, before answering 503.
  sess_lock_timeout: 30,
  // The most bytes in a server-side record.
  sess_max_size: 65535,
  // The settings that were different before, so that a change of set-up signs nobody out.
  sess_previous: undefined,

  // 'ci2.2' or 'ci2.1' shares sessions with a CodeIgniter 2 site.
  sess_format: 'native',
  // For 'ci3' and 'ci4': the length of the PHP site's session IDs.
  sess_id_length: undefined,
  // CodeIgniter formats to read and rewrite as native, once PHP is turned off.
  sess_accept_formats: [],
  // The PHP site's charset, for the CodeIgniter formats.
  charset: 'UTF-8',
  // The PHP site's time_reference, for the CodeIgniter formats: 'local' or 'gmt'.
  time_reference: 'local',
});
