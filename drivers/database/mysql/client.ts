import { Socket } from 'node:net';
import type { Pool, PoolConnection, PoolOptions, QueryError, ResultSetHeader } from 'mysql2';
import { isIdleSince, KEEP_ALIVE_DELAY } from '../../../lib/config/connection-options';
import type { Settings } from '../../../lib/config/settings';
import { configError, unavailableError } from '../../../lib/model/errors';
import type { Deadline } from '../../../lib/model/store';
import { checkDeadline } from '../../../lib/storage/deadline';
import { tableOf } from '../table';
import {
  findAppPool,
  capacityOf,
  charsetNamedBy,
  explainConnectError,
  overridesFor,
  openOwnPool,
} from './pool';
import { explainTableError } from './schema';

// A NAT or load balancer may forget any idle connection, and reset it at its next use. So work that
// loses its connection is done once more, on a connection that has just answered. The first try may
// have landed, which matters only for a write whose result counts: see `changeIfFound()`.

export type Parameter = string | number | Buffer;

/** Rows come as arrays, whatever the pool is set to give. */
export type Execute = <Result>(sql: string, values: Parameter[]) => Promise<Result>;

/** Calling `discard` closes the connection afterwards, with its locks. */
type Work<T> = (execute: Execute, discard: () => void) => Promise<T>;

/** A pool cannot take back a request for a connection, so a long outage would pile them up. */
const MAX_ABANDONED = 1000;
const STATUS_IN_TRANSACTION = 1;
/** The server's last words on a connection that was killed, or idle for its wait_timeout. */
const ER_CONNECTION_KILLED = 1927;
const ER_CLIENT_INTERACTION_TIMEOUT = 4031;

/** Runs prepared statements on a mysql2 pool, ours or the app's, and starts none past a deadline. */
export class MySqlClient {
  /** The character set that the settings name. */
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
  /** Seconds after which the server gives up waiting for a lock. It would not notice us leave. */
  readonly #lockWait: number;
  readonly #lastAnswers = new WeakMap<PoolConnection, number>();
  #abandoned = 0;

  constructor(settings: Settings) {
    const given = findAppPool(settings.database);
    this.#pool = given ?? openOwnPool(settings);
    const named = (this.namedCharset = charsetNamedBy(this.#pool));
    this.charset = !named || named.startsWith('utf8') ? 'utf8mb4' : named;
    this.textParameter = `CONVERT(CAST(? AS BINARY) USING ${this.charset})`;
    this.#table = tableOf(settings);
    this.#overrides = overridesFor(this.#pool);
    this.#lockWait = Math.ceil(settings.sess_store_timeout);
    if (given) return;
    const own = (this.#own = new Set());
    this.#pool.on('connection', (connection) => {
      own.add(connection);
      socketOf(connection).once('close', () => own.delete(connection));
      // If this fails, so does the statement behind it, or that finds itself in a transaction.
      connection.query(`SET autocommit=1,${this.#lockLimits()}`, () => {});
    });
  }

  /** SQL for the bytes of some text, in that set. */
  bytesOf(text: string): string {
    return `CAST(CONVERT(${text} USING ${this.charset}) AS BINARY)`;
  }

  /** For a read, or a write that does no harm if it runs twice. */
  execute<Result>(sql: string, values: Parameter[], deadline: Deadline): Promise<Result> {
    return this.withConnection(deadline, (execute) => execute<Result>(sql, values));
  }

  /**
   * Runs a compare-and-set or a DELETE, and says whether it found its row. A second try that finds
   * none may have met the work of the first. It fails, since the caller would answer `false` by
   * applying its changes again. An idle connection is tested first, so it never leads to that doubt.
   */
  changeIfFound(sql: string, values: Parameter[], deadline: Deadline): Promise<boolean> {
    let tries = 0;
    const change: Work<boolean> = async (execute) => {
      tries++;
      const { affectedRows } = await execute<ResultSetHeader>(sql, values);
      if (affectedRows > 0 || tries === 1) return affectedRows > 0;
      throw unavailableError('lost its connection during a write, which may have been saved');
    };
    return this.withConnection(deadline, change, { testsIfIdle: true });
  }

  /** Lends one connection to `work`, which runs again if it rejects with the loss of that one. */
  async withConnection<T>(
    deadline: Deadline,
    work: Work<T>,
    { testsIfIdle = false } = {},
  ): Promise<T> {
    let tries = 0;
    for (let lost = 0; ; lost++) {
      const connection = await this.#acquire(deadline);
      const lastAnswer = this.#lastAnswers.get(connection);
      if (lastAnswer === undefined) keepAlive(connection);
      const needsTest = lost > 0 || (testsIfIdle && isIdleSince(lastAnswer));
      try {
        return await this.#lend(connection, deadline, async (execute, discard) => {
          if (needsTest) await execute('SELECT 1', []);
          tries++;
          return work(execute, discard);
        });
      } catch (error) {
        // Every connection in the pool may be dead, but the one after those is new.
        const mayGoOn = tries < 2 && lost < capacityOf(this.#pool);
        if (!mayGoOn || !isLost(error as QueryError)) throw error;
      }
    }
  }

  close(deadline: Deadline): Promise<void> {
    return new Promise((resolve) => {
      if (!this.#own) return resolve();
      deadline.onPass(() => this.#own?.forEach(drop));
      this.#pool.end(() => resolve());
    });
  }

  async #lend<T>(connection: PoolConnection, deadline: Deadline, work: Work<T>): Promise<T> {
    let giveBack = (): void => connection.release();
    const discard = (): void => void (giveBack = () => drop(connection));
    let lingering: NodeJS.Timeout | 'done' | undefined;
    // A late connection keeps its place in the pool until a live server would have answered.
    // Replacing it at once would leave a thread on the server for each timeout.
    deadline.onPass(() => {
      lingering ??= setTimeout(drop, (this.#lockWait + 1) * 1000, connection).unref();
    });
    const execute: Execute = (sql, values) =>
      new Promise((resolve, reject) => {
        checkDeadline(deadline);
        connection.execute(this.#statement(sql), values, (error, result) => {
          this.#lastAnswers.set(connection, Date.now());
          if (error ? isUnfit(error) : isUncommitted(result)) discard();
          // After a deadlock the server has undone the statement, and expects it again.
          if (error?.code === 'ER_LOCK_DEADLOCK') resolve(execute(sql, values));
          else if (error) reject(explainTableError(this.#table, error));
          else if (isUncommitted(result)) reject(uncommittedError());
          else resolve(result as never);
        });
      });
    try {
      return await work(execute, discard);
    } finally {
      clearTimeout(lingering);
      lingering = 'done';
      giveBack();
    }
  }

  #acquire(deadline: Deadline): Promise<PoolConnection> {
    return new Promise((resolve, reject) => {
      if (this.#abandoned >= MAX_ABANDONED) throw unavailableError('has no free connection');
      let isWaiting = true;
      checkDeadline(deadline).onPass(() => isWaiting && this.#abandoned++);
      this.#pool.getConnection((failure, connection) => {
        isWaiting = false;
        if (deadline.passed) this.#abandoned--;
        if (failure) return reject(explainConnectError(failure));
        if (!deadline.passed) return resolve(connection);
        connection.release();
        reject(unavailableError('took too long'));
      });
    });
  }

  #lockLimits(): string {
    return `lock_wait_timeout=${this.#lockWait},innodb_lock_wait_timeout=${this.#lockWait}`;
  }

  /** An app's connections keep their variables. MariaDB obeys the first comment, MySQL 8 the second. */
  #statement(given: string): string {
    const sql = this.#own
      ? given
      : `/*M!100102 SET STATEMENT ${this.#lockLimits()} FOR */ ` +
        given.replace(
          /^(SELECT|INSERT|UPDATE|DELETE)/,
          `$1 /*+ SET_VAR(lock_wait_timeout=${this.#lockWait}) */`,
        );
    // mysql2's types lack the form with options and values.
    return (this.#overrides ? { sql, ...this.#overrides } : sql) as string;
  }
}

function isLost({ fatal, errno }: QueryError): boolean {
  return fatal || errno === ER_CONNECTION_KILLED || errno === ER_CLIENT_INTERACTION_TIMEOUT;
}

/** After a failover, a connection may be left on a server that only reads. */
function isUnfit(error: QueryError): boolean {
  return isLost(error) || error.errno === 1290 || error.errno === 1836;
}

/** mysql2 turns keep-alive on, but leaves its delay to the system unless the app has set one. */
function keepAlive(connection: PoolConnection): void {
  const { enableKeepAlive, keepAliveInitialDelay } = connection.config;
  const socket = socketOf(connection);
  // The stream option can put any kind of stream in a socket's place.
  if (!enableKeepAlive || keepAliveInitialDelay || !(socket instanceof Socket)) return;
  socket.setKeepAlive(true, KEEP_ALIVE_DELAY);
}

function isUncommitted(result: unknown): boolean {
  return ((result as ResultSetHeader).serverStatus & STATUS_IN_TRANSACTION) !== 0;
}

function uncommittedError(): Error {
  return configError(
    'The pool given as database is not in autocommit mode, so the session was not saved. Run ' +
      'SET autocommit=1 on its connections, or give a URL in its place.',
  );
}

function drop(connection: PoolConnection): void {
  connection.destroy();
  // destroy() only half closes the socket, and a silent server never closes the other half.
  socketOf(connection).destroy();
}

function socketOf(connection: PoolConnection): Socket {
  return (connection as PoolConnection & { stream: Socket }).stream;
}
