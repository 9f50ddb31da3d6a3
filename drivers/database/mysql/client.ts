import { Socket } from 'node:net';
import type { Pool, PoolConnection, PoolOptions, QueryError, ResultSetHeader } from 'mysql2';
import { KEEP_ALIVE_DELAY } from '../../../lib/config/connection-options';
import type { Settings } from '../../../lib/config/settings';
import { configError } from '../../../lib/model/errors';
import type { Deadline } from '../../../lib/model/store';
import { checkDeadline } from '../../../lib/storage/store-runner';
import { PooledClient, type ConnectCallback, type Work } from '../pooled-client';
import { tableOf } from '../table';
import {
  capacityOf,
  charsetNamedBy,
  explainConnectError,
  findAppPool,
  openOwnPool,
  overridesFor,
} from './pool';
import { explainTableError } from './schema';

export type Parameter = string | number | Buffer;

/** Runs one statement. Rows come as arrays, whatever the pool is set to give. */
export type Execute = <Result>(sql: string, values: Parameter[]) => Promise<Result>;

const STATUS_IN_TRANSACTION = 1;
const ER_OPTION_PREVENTS_STATEMENT = 1290;
const ER_READ_ONLY_MODE = 1836;
/** The server sends these two as it closes a connection that was killed, or idle for too long. */
const ER_CONNECTION_KILLED = 1927;
const ER_CLIENT_INTERACTION_TIMEOUT = 4031;

/** Runs prepared statements on a mysql2 pool, ours or the app's, and starts none past a deadline. */
export class MySqlClient extends PooledClient<PoolConnection, Execute> {
  /** The character set that the database setting names, which stands for that of PHP's connection. */
  readonly namedCharset: string | undefined;
  /** The character set in which text travels. */
  readonly charset: string;
  /** SQL for a parameter that is given as bytes in `charset`. */
  readonly textParameter: string;
  /** Whether each statement has UTC as its time zone. The connection keeps its own. */
  runsInUtc = false;
  readonly pool: Pool;
  readonly #table: string;
  /** The open connections of a pool of our own. */
  readonly #ownConnections: Set<PoolConnection> | undefined;
  readonly #overrides: PoolOptions | undefined;
  /** Seconds that the server may wait for a lock. It would go on waiting after we had left. */
  readonly #lockWait: number;

  constructor(settings: Settings) {
    super();
    const appPool = findAppPool(settings.database);
    this.pool = appPool ?? openOwnPool(settings);
    const named = charsetNamedBy(this.pool);
    this.namedCharset = named;
    this.charset = !named || named.startsWith('utf8') ? 'utf8mb4' : named;
    this.textParameter = `CONVERT(CAST(? AS BINARY) USING ${this.charset})`;
    this.#table = tableOf(settings);
    this.#overrides = overridesFor(this.pool);
    this.#lockWait = Math.ceil(settings.sess_store_timeout);
    if (appPool) return;
    const own = new Set<PoolConnection>();
    this.#ownConnections = own;
    this.pool.on('connection', (connection) => {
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

  /** Runs a compare-and-set or a DELETE, and says whether it found its row. */
  changeIfFound(sql: string, values: Parameter[], deadline: Deadline): Promise<boolean> {
    const change: Work<Execute, boolean> = async (execute) => {
      const { affectedRows } = await execute<ResultSetHeader>(sql, values);
      return affectedRows > 0;
    };
    return this.writeOnce(deadline, change, (isFound) => isFound);
  }

  close(deadline: Deadline): Promise<void> {
    return new Promise((resolve) => {
      if (!this.#ownConnections) return resolve();
      deadline.onPass(() => this.#ownConnections?.forEach(destroy));
      this.pool.end(() => resolve());
    });
  }

  protected async runAndRelease<T>(
    connection: PoolConnection,
    deadline: Deadline,
    work: Work<Execute, T>,
  ): Promise<T> {
    if (!this.lastAnswers.has(connection)) keepAlive(connection);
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
          this.lastAnswers.set(connection, Date.now());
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

  protected get capacity(): number {
    return capacityOf(this.pool);
  }

  protected connect(callback: ConnectCallback<PoolConnection>): void {
    this.pool.getConnection((failure, connection) => {
      callback(failure ? explainConnectError(failure) : undefined, connection);
    });
  }

  protected test(execute: Execute): Promise<unknown> {
    return execute('SELECT 1', []);
  }

  protected isLost(error: unknown): boolean {
    return isLost(error as QueryError);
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
export function isUnusable(error: QueryError): boolean {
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

export function socketOf(connection: PoolConnection): Socket {
  return (connection as PoolConnection & { stream: Socket }).stream;
}
