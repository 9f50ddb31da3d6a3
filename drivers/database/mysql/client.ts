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

/*
 * A NAT or load balancer may forget any idle connection, and reset it at its next use. So work on
 * the database goes like this:
 * 1. Take a connection from the pool. Before a write whose result matters, test the connection with
 *    `SELECT 1` if it has been idle.
 * 2. Run the work. If the connection turns out to be lost, close it.
 * 3. Take and test connections until one answers, and run the work on that one.
 *
 * What must stay true:
 * - The work runs at most twice, and no statement starts after its deadline.
 * - The first try may have been saved although its answer was lost. So the work must be safe to
 *   repeat, and `changeIfFound()` never reports "not found" from a second try.
 * - The connections of an app's own pool keep their settings.
 */

export type Parameter = string | number | Buffer;

/** Runs one statement. Rows come as arrays, whatever the pool is set to give. */
export type Execute = <Result>(sql: string, values: Parameter[]) => Promise<Result>;

/** Work on one connection. If it calls `discard`, that is closed afterwards, which frees its locks. */
type Work<T> = (execute: Execute, discard: () => void) => Promise<T>;

/** A pool cannot take back a request for a connection, so a long outage would pile them up. */
const MAX_ABANDONED = 1000;
const STATUS_IN_TRANSACTION = 1;
const ER_OPTION_PREVENTS_STATEMENT = 1290;
const ER_READ_ONLY_MODE = 1836;
/** The server sends these two as it closes a connection that was killed, or idle for too long. */
const ER_CONNECTION_KILLED = 1927;
const ER_CLIENT_INTERACTION_TIMEOUT = 4031;

/** Runs prepared statements on a mysql2 pool, ours or the app's, and starts none past a deadline. */
export class MySqlClient {
  /** The character set that the database setting names, which stands for that of PHP's connection. */
  readonly namedCharset: string | undefined;
  /** The character set in which text travels. */
  readonly charset: string;
  /** SQL for a parameter that is given as bytes in `charset`. */
  readonly textParameter: string;
  /** Whether each statement has UTC as its time zone. The connection keeps its own. */
  runsInUtc = false;
  readonly #table: string;
  readonly #pool: Pool;
  /** The open connections of a pool of our own. */
  readonly #ownConnections: Set<PoolConnection> | undefined;
  readonly #overrides: PoolOptions | undefined;
  /** Seconds that the server may wait for a lock. It would go on waiting after we had left. */
  readonly #lockWait: number;
  readonly #lastAnswers = new WeakMap<PoolConnection, number>();
  /** Requests for a connection that are still in the pool's queue after their deadline. */
  #abandoned = 0;

  constructor(settings: Settings) {
    const appPool = findAppPool(settings.database);
    this.#pool = appPool ?? openOwnPool(settings);
    const named = charsetNamedBy(this.#pool);
    this.namedCharset = named;
    this.charset = !named || named.startsWith('utf8') ? 'utf8mb4' : named;
    this.textParameter = `CONVERT(CAST(? AS BINARY) USING ${this.charset})`;
    this.#table = tableOf(settings);
    this.#overrides = overridesFor(this.#pool);
    this.#lockWait = Math.ceil(settings.sess_store_timeout);
    if (appPool) return;
    const own = new Set<PoolConnection>();
    this.#ownConnections = own;
    this.#pool.on('connection', (connection) => {
      own.add(connection);
      socketOf(connection).once('close', () => own.delete(connection));
      // An error can be ignored here: the next statement fails too, or is seen to be uncommitted.
      connection.query(`SET autocommit=1,${this.#lockLimits().join(',')}`, () => {});
    });
  }

  /** SQL for the bytes of the SQL expression `text`, in `charset`. */
  bytesOf(text: string): string {
    return `CAST(CONVERT(${text} USING ${this.charset}) AS BINARY)`;
  }

  /** SQL for the bytes that PHP gets from a column. Those of a blob are not converted. */
  bytesOfColumn(name: string): string {
    const value = `IFNULL(${name},'')`;
    return `IF(CHARSET(${name})='binary',CAST(${value} AS BINARY),${this.bytesOf(value)})`;
  }

  /** Runs a read, or a write that does no harm if it runs twice. */
  execute<Result>(sql: string, values: Parameter[], deadline: Deadline): Promise<Result> {
    return this.withConnection(deadline, (execute) => execute<Result>(sql, values));
  }

  /**
   * Runs a compare-and-set or a DELETE, and says whether it found its row. If a second try finds
   * none, the first may have been saved. This then rejects, because on `false` the caller would
   * apply its changes a second time.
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

  /** Runs `work` on one connection, and once more on another if that connection is lost. */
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
        return await this.#runAndRelease(connection, deadline, async (execute, discard) => {
          if (needsTest) await execute('SELECT 1', []);
          tries++;
          return work(execute, discard);
        });
      } catch (error) {
        // Every connection in the pool may be dead, but the one after those is new.
        const mayRetry = tries < 2 && lost < capacityOf(this.#pool);
        if (!mayRetry || !isLost(error as QueryError)) throw error;
      }
    }
  }

  close(deadline: Deadline): Promise<void> {
    return new Promise((resolve) => {
      if (!this.#ownConnections) return resolve();
      deadline.onPass(() => this.#ownConnections?.forEach(destroy));
      this.#pool.end(() => resolve());
    });
  }

  async #runAndRelease<T>(
    connection: PoolConnection,
    deadline: Deadline,
    work: Work<T>,
  ): Promise<T> {
    let isDiscarded = false;
    let isDone = false;
    let closeTimer: NodeJS.Timeout | undefined;
    const discard = (): void => {
      isDiscarded = true;
    };
    // After a timeout, the connection keeps its place in the pool until a live server would have
    // answered. Replacing it at once would leave a thread on the server for each timeout.
    deadline.onPass(() => {
      if (isDone) return;
      closeTimer = setTimeout(destroy, (this.#lockWait + 1) * 1000, connection).unref();
    });
    const execute: Execute = (sql, values) =>
      new Promise((resolve, reject) => {
        checkDeadline(deadline);
        connection.execute(this.#withOptions(sql), values, (error, result) => {
          this.#lastAnswers.set(connection, Date.now());
          const mustClose = error ? isUnusable(error) : isUncommitted(result);
          if (mustClose) discard();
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
      isDone = true;
      clearTimeout(closeTimer);
      if (isDiscarded) destroy(connection);
      else connection.release();
    }
  }

  #acquire(deadline: Deadline): Promise<PoolConnection> {
    return new Promise((resolve, reject) => {
      if (this.#abandoned >= MAX_ABANDONED) throw unavailableError('has no free connection');
      let isWaiting = true;
      checkDeadline(deadline);
      deadline.onPass(() => {
        if (isWaiting) this.#abandoned++;
      });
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

  #lockLimits(): string[] {
    return [`lock_wait_timeout=${this.#lockWait}`, `innodb_lock_wait_timeout=${this.#lockWait}`];
  }

  /** The statement as mysql2 gets it. */
  #withOptions(statement: string): string {
    const variables: string[] = [];
    // Our own connections have their lock limits already.
    if (!this.#ownConnections) variables.push(...this.#lockLimits());
    if (this.runsInUtc) variables.push("time_zone='+00:00'");
    const sql = withVariables(statement, variables);
    // mysql2's types lack the form with options and values.
    return (this.#overrides ? { sql, ...this.#overrides } : sql) as string;
  }
}

/** Sets variables for one statement alone. MariaDB obeys the prefix, and MySQL 8 the hint. */
function withVariables(statement: string, variables: string[]): string {
  if (variables.length === 0) return statement;
  const prefix = `/*M!100102 SET STATEMENT ${variables.join(',')} FOR */`;
  // MySQL does not take InnoDB's variables in a hint.
  const allowed = variables.filter((variable) => !variable.startsWith('innodb_'));
  const hints = allowed.map((variable) => `SET_VAR(${variable})`).join(' ');
  const hinted = statement.replace(/^(SELECT|INSERT|UPDATE|DELETE)/, `$1 /*+ ${hints} */`);
  return `${prefix} ${hinted}`;
}

function isLost({ fatal, errno }: QueryError): boolean {
  return fatal || errno === ER_CONNECTION_KILLED || errno === ER_CLIENT_INTERACTION_TIMEOUT;
}

/** After a failover, a connection may be left on a server that only reads. */
function isUnusable(error: QueryError): boolean {
  return (
    isLost(error) ||
    error.errno === ER_OPTION_PREVENTS_STATEMENT ||
    error.errno === ER_READ_ONLY_MODE
  );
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

function destroy(connection: PoolConnection): void {
  connection.destroy();
  // destroy() only half closes the socket, and a silent server never closes the other half.
  socketOf(connection).destroy();
}

function socketOf(connection: PoolConnection): Socket {
  return (connection as PoolConnection & { stream: Socket }).stream;
}
