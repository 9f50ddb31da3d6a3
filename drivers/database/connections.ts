import type { Socket } from 'node:net';
import { Charsets, createPool } from 'mysql2';
import type { Pool, PoolConnection, PoolOptions, QueryError, TypeCast } from 'mysql2';
import type { Settings } from '../../lib/config/settings';
import { configError, unavailableError } from '../../lib/model/errors';
import type { Deadline } from '../../lib/model/store';
import { inTime } from '../../lib/records/countdown';
import { explained } from './table';

type Parameter = string | number | Buffer;

/** A pool cannot take back a request for a connection, so a long outage would pile them up. */
const MAX_ABANDONED = 1000;

/** Runs prepared statements on a mysql2 pool, ours or the app's, and never past a deadline. */
export class Connections {
  /** The character set that the settings name. mysql2's default does not count as named. */
  readonly namedCharset: string | undefined;
  /** The character set in which text travels. */
  readonly charset: string;
  /** SQL for a parameter that is given as bytes of that set. */
  readonly textParameter: string;
  readonly #table: string;
  readonly #pool: Pool;
  /** The open connections of a pool of our own. */
  readonly #own: Set<PoolConnection> | undefined;
  readonly #overrides: PoolOptions | undefined;
  #abandoned = 0;

  constructor(settings: Settings) {
    const appPool = asPool(settings.database);
    this.#pool = appPool ?? ownPool(settings);
    const options = optionsOf(this.#pool);
    const named = (this.namedCharset = charsetNamed(options.charsetNumber));
    this.charset = !named || named.startsWith('utf8') ? 'utf8mb4' : named;
    this.textParameter = `CONVERT(CAST(? AS BINARY) USING ${this.charset})`;
    this.#table = settings.sess_table_name;
    this.#overrides = overridesFor(options);
    if (appPool) return;
    const own = (this.#own = new Set());
    this.#pool.on('connection', (connection) => {
      own.add(connection);
      socketOf(connection).once('close', () => own.delete(connection));
    });
  }

  /** SQL for the bytes of some text, in that set. */
  bytesOf(text: string): string {
    return `CAST(CONVERT(${text} USING ${this.charset}) AS BINARY)`;
  }

  /** Rows come as arrays, whatever the pool is set to give. */
  execute<Result>(sql: string, values: Parameter[], deadline: Deadline): Promise<Result> {
    return new Promise((resolve, reject) => {
      if (this.#abandoned >= MAX_ABANDONED) throw unavailableError('has no free connection');
      let busy: PoolConnection | undefined;
      let isWaiting = true;
      inTime(deadline).onPass(() => {
        if (isWaiting) this.#abandoned++;
        if (busy) drop(busy);
      });

      this.#pool.getConnection((failure, connection) => {
        isWaiting = false;
        if (deadline.passed) this.#abandoned--;
        if (failure) return reject(failure);
        if (deadline.passed) {
          connection.release();
          return reject(unavailableError('took too long'));
        }
        busy = connection;
        const query = this.#overrides ? { sql, ...this.#overrides } : sql;
        connection.execute(query as string, values, (error, result) => {
          busy = undefined;
          if (error && isUnfit(error)) drop(connection);
          else connection.release();
          if (!error) resolve(result as Result);
          // After a deadlock the server has undone the statement, and expects it again.
          else if (error.code === 'ER_LOCK_DEADLOCK') resolve(this.execute(sql, values, deadline));
          else reject(explained(this.#table, error));
        });
      });
    });
  }

  close(deadline: Deadline): Promise<void> {
    return new Promise((resolve) => {
      if (!this.#own) return resolve();
      deadline.onPass(() => this.#own?.forEach(drop));
      this.#pool.end(() => resolve());
    });
  }
}

/** After a failover, a connection may be left on a server that only reads. */
function isUnfit({ fatal, errno }: QueryError): boolean {
  return fatal || errno === 1290 || errno === 1836;
}

function drop(connection: PoolConnection): void {
  connection.destroy();
  // destroy() only half closes the socket, and a silent server never closes the other half.
  socketOf(connection).destroy();
}

function socketOf(connection: PoolConnection): Socket {
  return (connection as PoolConnection & { stream: Socket }).stream;
}

function asPool(database: unknown): Pool | undefined {
  const given = Object(database) as Record<string, unknown>;
  // A pool from mysql2/promise wraps one with callbacks.
  const pool = Object(given.pool ?? given) as Record<string, unknown>;
  if (typeof pool.getConnection === 'function' && typeof pool.promise === 'function') {
    return pool as unknown as Pool;
  }
  if (typeof given.query !== 'function' && typeof given.then !== 'function') return undefined;
  throw configError("database must be a pool from mysql2's createPool(), not another client.");
}

function ownPool({ database, sess_store_timeout }: Settings): Pool {
  const example = "a URL like 'mysql://user:password@127.0.0.1/shop'";
  if (database === undefined) {
    throw configError(`The database driver needs the database setting: ${example}.`);
  }
  const isUrl = typeof database === 'string';
  if (isUrl && !(/^(mysql2?|mariadb):\/\//.test(database) && URL.canParse(database))) {
    throw configError(`database must be ${example}. URL-encode signs in the password.`);
  }
  const options: PoolOptions = isUrl ? { uri: database } : database;
  try {
    // A stack trace for each statement costs more than the rest of a read, and we drop it anyway.
    return createPool({
      connectTimeout: sess_store_timeout * 1000,
      trace: false,
      rowsAsArray: true,
      ...options,
    });
  } catch (error) {
    throw configError(`mysql2 refuses the database setting: ${(error as Error).message}.`);
  }
}

function optionsOf(pool: Pool): PoolOptions {
  return (pool.config as { connectionConfig?: PoolOptions }).connectionConfig ?? {};
}

/** Options for each statement slow mysql2 down, so they are given only to a pool that needs them. */
function overridesFor({ rowsAsArray, nestTables, typeCast }: PoolOptions): PoolOptions | undefined {
  if (rowsAsArray && !nestTables && typeCast === true) return undefined;
  // Only a function overrides the pool's own function.
  const asIs: TypeCast = typeof typeCast === 'function' ? (_field, next) => next() : true;
  return { rowsAsArray: true, nestTables: false, typeCast: asIs };
}

function charsetNamed(number: number | undefined): string | undefined {
  if (number === Charsets.UTF8MB4_UNICODE_CI) return undefined;
  const collation = Object.entries(Charsets).find(([, known]) => known === number)?.[0];
  return collation?.split('_')[0]?.toLowerCase();
}
