import { Charsets, createPool } from 'mysql2';
import type { Pool, PoolOptions, TypeCast } from 'mysql2';
import { requireDecodable, splitOptions } from '../../../lib/config/connection-options';
import type { Settings } from '../../../lib/config/settings';
import { configError, SessionError } from '../../../lib/model/errors';
import { allowPlainText } from './preferred-tls';
import { TlsOptions } from './tls';

// Turns the database setting into a mysql2 pool, and reads that pool's options.

/** The app's own pool, if the setting is one. Throws for any other kind of client. */
export function findAppPool(database: unknown): Pool | undefined {
  const given = Object(database) as Record<string, unknown>;
  // A pool from mysql2/promise wraps one with callbacks.
  const pool = Object(given.pool ?? given) as Record<string, unknown>;
  if (typeof pool.getConnection === 'function' && typeof pool.promise === 'function') {
    return pool as unknown as Pool;
  }
  if (typeof given.getConnection === 'function') {
    throw configError(
      'database cannot be a PoolCluster or one of its namespaces, since a replica may lag. ' +
        "Give the primary's URL, or a pool from mysql2's createPool().",
    );
  }
  if (typeof given.query !== 'function' && typeof given.then !== 'function') return undefined;
  throw configError(
    "database must be a pool from mysql2's createPool() or a Pool from pg, not another client.",
  );
}

/** Creates a pool from a URL or options. It connects at its first use. */
export function openOwnPool({ database, sess_store_timeout }: Settings): Pool {
  const example = "a URL like 'mysql://user:password@127.0.0.1/shop', or one with postgres://";
  if (database === undefined) {
    throw configError(`The database driver needs the database setting: ${example}.`);
  }
  const { url, options } = splitOptions('database', database, ['host', 'socketPath', 'stream']);
  const isUrl = typeof url === 'string' && /^(mysql2?|mariadb):\/\//.test(url) && URL.canParse(url);
  if (url !== undefined && !isUrl) {
    throw configError(`database must be ${example}. URL-encode signs in the password.`);
  }
  if (isUrl) requireDecodable('database', url);
  if (typeof options.password === 'function') {
    throw configError(
      "mysql2 takes no function as password. Give a string, or use mysql2's authPlugins option.",
    );
  }
  const tls = new TlsOptions(isUrl ? url : undefined, options);
  const pool = createOwnPool(tls.url, tls.options, sess_store_timeout);
  try {
    const mode = tls.applyTo(optionsOf(pool));
    if (mode === 'PREFERRED') allowPlainText(pool, optionsOf(pool));
    return pool;
  } catch (error) {
    // A pool with maxIdle has a timer, which would keep the process alive.
    pool.end();
    throw error;
  }
}

function createOwnPool(uri: string | undefined, options: PoolOptions, timeout: number): Pool {
  try {
    // A stack trace for each statement costs more than the rest of a read, and we drop it anyway.
    return createPool({
      connectTimeout: timeout * 1000,
      trace: false,
      rowsAsArray: true,
      uri,
      ...options,
    });
  } catch (error) {
    throw configError(`mysql2 refuses the database setting: ${(error as Error).message}.`);
  }
}

/** Adds advice to a failure to connect, where a setting would fix it. */
export function explainConnectError(error: NodeJS.ErrnoException): Error {
  const advice = adviceOn(error);
  return advice ? new SessionError('SESSION_STORE_UNAVAILABLE', advice) : error;
}

function adviceOn({ code, message }: NodeJS.ErrnoException): string | undefined {
  switch (code) {
    // MySQL 8 does this by default to a user with a password.
    case 'PUBLIC_KEY_RETRIEVAL_NOT_ALLOWED':
      return (
        'MySQL takes the password only over a secure connection. Give the database setting an ssl or ' +
        'socketPath option or, on a network that you trust, add ?allowPublicKeyRetrieval=true to its URL.'
      );
    case 'HANDSHAKE_NO_SSL_SUPPORT':
      return (
        'The database setting asks for TLS, and the server offers none. Turn TLS on in the server ' +
        'or, on a network that you trust, use ssl-mode=PREFERRED.'
      );
    case 'HANDSHAKE_SSL_ERROR':
      return (
        `TLS with the database failed (${message.slice(0, 200)}). Check that the database setting ` +
        "has the host name in the server's certificate, and that ssl-ca names its authority."
      );
    default:
      return undefined;
  }
}

function optionsOf(pool: Pool): PoolOptions {
  return (pool.config as { connectionConfig?: PoolOptions }).connectionConfig ?? {};
}

/** The most connections that a pool can have. A pool with no limit is taken to have 1,000. */
export function capacityOf(pool: Pool): number {
  return pool.config.connectionLimit || 1000;
}

/**
 * The options that make a pool give rows as plain arrays, or undefined if it does so already.
 * Passing options with each statement slows mysql2 down.
 */
export function overridesFor(pool: Pool): PoolOptions | undefined {
  const { rowsAsArray, nestTables, typeCast } = optionsOf(pool);
  if (rowsAsArray && !nestTables && typeCast === true) return undefined;
  // Only a function overrides the pool's own function.
  const asIs: TypeCast = typeof typeCast === 'function' ? (_field, next) => next() : true;
  return { rowsAsArray: true, nestTables: false, typeCast: asIs };
}

/** The character set in the pool's options. Undefined for mysql2's default, which nobody chose. */
export function charsetNamedBy(pool: Pool): string | undefined {
  const number = optionsOf(pool).charsetNumber;
  if (number === Charsets.UTF8MB4_UNICODE_CI) return undefined;
  const collation = Object.entries(Charsets).find(([, known]) => known === number)?.[0];
  return collation?.split('_')[0]?.toLowerCase();
}
