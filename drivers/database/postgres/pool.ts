import type { Socket } from 'node:net';
import type { Pool, PoolClient } from 'pg';
import { requireDecodable, splitOptions } from '../../../lib/config/connection-options';
import type { Settings } from '../../../lib/config/settings';
import { configError } from '../../../lib/model/errors';
import type { Deadline } from '../../../lib/model/store';
import type { ConnectCallback } from '../pooled-client';
import { Connector } from './connector';
import { explainTlsError } from './tls';

/** Where connections come from: the app's own pg pool, or one that we have opened. */
export interface ConnectionPool {
  readonly isOurs: boolean;
  /** The most connections that it can have. */
  readonly capacity: number;
  /** pg's pool itself. */
  readonly source: Pool;
  connect(callback: ConnectCallback<PoolClient>): void;
  /** Whether a connection that is made at once, in place of the one that failed, goes without TLS. */
  fallsBackFrom(failure: Error): boolean;
  close(deadline: Deadline): Promise<void>;
}

/** Turns the database setting into a pool. It connects at its first use. */
export function openPool(settings: Settings): ConnectionPool {
  const given = Object(settings.database) as Partial<Pool>;
  return typeof given.connect === 'function' ? new AppPool(given as Pool) : new OwnPool(settings);
}

/** A connection's socket. Those of pg-native have none that Node can see. */
export function socketOf(connection: PoolClient): Socket | undefined {
  return (connection as unknown as { connection?: { stream: Socket } }).connection?.stream;
}

class AppPool implements ConnectionPool {
  readonly isOurs = false;
  readonly capacity: number;

  constructor(readonly source: Pool) {
    this.capacity = source.options.max;
    surviveIdleErrors(source);
  }

  connect(callback: ConnectCallback<PoolClient>): void {
    this.source.connect(callback);
  }

  fallsBackFrom(): boolean {
    return false;
  }

  async close(): Promise<void> {}
}

class OwnPool implements ConnectionPool {
  readonly isOurs = true;
  readonly capacity: number;
  readonly source: Pool;
  readonly #connections = new Set<PoolClient>();
  readonly #connector: Connector;

  constructor({ database, sess_store_timeout }: Settings) {
    const { url, options } = splitOptions('database', database!, []);
    requireValidUrl(url as string);
    const pg = loadPg();
    this.#connector = new Connector(pg, url as string, options);
    this.source = new pg.Pool({
      connectionTimeoutMillis: sess_store_timeout * 1000,
      // Connections stay open, since a new one costs the server a process.
      idleTimeoutMillis: 0,
      fallback_application_name: 'koa-ci-session',
      ...options,
      ...this.#connector.poolOptions,
    });
    this.capacity = this.source.options.max;
    surviveIdleErrors(this.source);
    this.source.on('connect', (connection) => {
      this.#connections.add(connection);
      connection.once('end', () => this.#connections.delete(connection));
    });
  }

  connect(callback: ConnectCallback<PoolClient>): void {
    this.source.connect((failure, connection) => {
      if (failure && this.fallsBackFrom(failure)) this.connect(callback);
      else callback(failure && explainTlsError(failure), connection);
    });
  }

  fallsBackFrom(failure: Error): boolean {
    return failure === this.#connector.fallingBackFrom;
  }

  async close(deadline: Deadline): Promise<void> {
    await new Promise<void>((resolve) => {
      deadline.onPass(resolve);
      this.source.end(resolve);
    });
    // pg only half closes each socket, and a silent server never closes the other half.
    for (const connection of this.#connections) socketOf(connection)?.destroy();
  }
}

function requireValidUrl(url: string): void {
  // A URL for a Unix socket may have a user and no host, which pg accepts and `URL` does not.
  const withHost = url.replace('@/', '@localhost/');
  if (!URL.canParse(withHost)) {
    throw configError(
      "database must be a URL like 'postgres://user:password@127.0.0.1/shop', with one host. " +
        'URL-encode signs in the password.',
    );
  }
  requireDecodable('database', withHost);
}

function loadPg(): typeof import('pg') {
  // Bundlers take a require() inside a try as optional.
  try {
    return require('pg') as typeof import('pg');
  } catch (error) {
    if (!/['"]pg['"]/.test(String(error))) throw error;
    throw configError('A postgres:// URL as database needs the pg package. Run: npm install pg');
  }
}

/**
 * When an idle connection loses its server, the pool drops it and emits 'error'. With no listener
 * that would end the process, over a connection that we may well have been the last to use.
 */
function surviveIdleErrors(pool: Pool): void {
  if (!pool.listeners('error').includes(ignoreIdleError)) pool.on('error', ignoreIdleError);
}

function ignoreIdleError(): void {}
