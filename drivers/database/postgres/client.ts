import type { EventEmitter } from 'node:events';
import type { CustomTypesConfig, PoolClient, QueryArrayConfig } from 'pg';
import { KEEP_ALIVE_DELAY } from '../../../lib/config/connection-options';
import type { Settings } from '../../../lib/config/settings';
import { configError, SessionError } from '../../../lib/model/errors';
import type { Deadline } from '../../../lib/model/store';
import { checkDeadline } from '../../../lib/storage/store-runner';
import { PooledClient, type ConnectCallback, type Work } from '../pooled-client';
import { tableOf } from '../table';
import { cancelStatement, type Backend } from './cancel';
import { openPool, socketOf, type ConnectionPool } from './pool';
import { explainTableError, quoteName } from './schema';

/*
 * A connection may be the app's, or may lead to PgBouncer, which gives each transaction whichever
 * server connection is free. So each statement is a transaction of its own, and leaves no setting
 * and no lock behind. Only our own connections straight to the server keep prepared statements.
 *
 * That rules out `statement_timeout`. Yet a statement that waits for a table's lock goes on waiting
 * when its socket is closed, and each one keeps a server process. So when a deadline passes:
 * 1. Ask the server to cancel the statement. If it goes on, ask once more, since a request that
 *    overtakes its statement, as it can through PgBouncer, does nothing.
 * 2. Keep the connection's place in the pool until the statement has ended, or for as long as a
 *    live server could need to end it.
 * 3. Close the connection, since the request to cancel might still hit its next statement.
 */

export type Parameter = string | number | Buffer | readonly Parameter[];

export interface Result {
  /** Every column must be selected as `text`, which is the same in pg's binary mode. */
  rows: string[][];
  rowCount: number | null;
}

export type Execute = (sql: string, values: Parameter[]) => Promise<Result>;

interface ConnectionState {
  /** Whether it may keep prepared statements. Undefined until the server has been asked. */
  canPrepare: boolean | undefined;
  isInTransaction: boolean;
}

/** This overrides the type parsers that the app has given to pg or to its pool. */
export const AS_TEXT = { getTypeParser: () => String } as unknown as CustomTypesConfig;

/**
 * Each statement is planned once. That plan must use the index even if the table is nearly empty
 * then, since it is kept while the table grows. JIT would take a table with no index for a big job.
 */
export const PLANNER_SETTINGS = {
  plan_cache_mode: 'force_generic_plan',
  enable_seqscan: 'off',
  jit: 'off',
};

/** The server has undone the statement, and expects it again: a serialization failure, a deadlock. */
const TRY_AGAIN = ['40001', '40P01'];
/** After a failover, a connection may be left on a server that only reads. */
export const READ_ONLY = '25006';
/** The codes that the server, or PgBouncer, sends as it closes a connection. */
export const CLOSING = /^(08|57P)/;

/** Runs statements on a pg pool, ours or the app's, and starts none past a deadline. */
export class PostgresClient extends PooledClient<PoolClient, Execute> {
  /** The session table's name, quoted. */
  readonly table: string;
  readonly pool: ConnectionPool;
  /** Milliseconds for step 2. */
  readonly #cancelWait: number;
  /** The name under which each statement is prepared. */
  readonly #names = new Map<string, string>();

  constructor(settings: Settings) {
    super();
    this.table = quoteName(tableOf(settings));
    this.#cancelWait = (settings.sess_store_timeout + 1) * 1000;
    this.pool = openPool(settings);
  }

  /** Runs a read, or a write that does no harm if it runs twice. */
  execute(sql: string, values: Parameter[], deadline: Deadline): Promise<Result> {
    return this.withConnection(deadline, (execute) => execute(sql, values));
  }

  /** Runs a compare-and-set or a DELETE, and says whether it found its row. */
  changeIfFound(sql: string, values: Parameter[], deadline: Deadline): Promise<boolean> {
    const change: Work<Execute, boolean> = async (execute) => {
      const { rowCount } = await execute(sql, values);
      return rowCount !== 0;
    };
    return this.writeOnce(deadline, change, (isFound) => isFound);
  }

  close(deadline: Deadline): Promise<void> {
    return this.pool.close(deadline);
  }

  protected get capacity(): number {
    return this.pool.capacity;
  }

  protected connect(callback: ConnectCallback<PoolClient>): void {
    this.pool.connect(callback);
  }

  protected test(execute: Execute): Promise<unknown> {
    return execute('SELECT 1', []);
  }

  protected isLost(error: unknown): boolean {
    if (error instanceof SessionError) return false;
    return !isFromServer(error) || CLOSING.test(error.code);
  }

  protected async runAndRelease<T>(
    connection: PoolClient,
    deadline: Deadline,
    work: Work<Execute, T>,
  ): Promise<T> {
    const state = stateOf(connection);
    let isDiscarded = false;
    let isDone = false;
    let cancelling: Promise<void> | undefined;
    let repeatTimer: NodeJS.Timeout | undefined;
    let closeTimer: NodeJS.Timeout | undefined;
    const discard = (): void => {
      isDiscarded = true;
    };
    const askToCancel = (): void => {
      cancelling = cancelStatement(connection, this.#cancelWait);
    };
    const cancel = (): void => {
      if (isDone || cancelling) return;
      discard();
      askToCancel();
      repeatTimer = setTimeout(askToCancel, this.#cancelWait / 2).unref();
      closeTimer = setTimeout(() => socketOf(connection)?.destroy(), this.#cancelWait).unref();
    };
    const execute: Execute = (sql, values) =>
      new Promise((resolve, reject) => {
        checkDeadline(deadline);
        connection.query(
          this.#toQuery(sql, values, state),
          (error: Error | null, result: Result) => {
            this.lastAnswers.set(connection, Date.now());
            if (!error) return resolve(result);
            // pg's own query_timeout gives up on a statement that the server is still running.
            if (!isFromServer(error)) cancel();
            else if (TRY_AGAIN.includes(error.code)) return resolve(execute(sql, values));
            else if (error.code === READ_ONLY || CLOSING.test(error.code)) discard();
            reject(explainTableError(this.table, error));
          },
        );
      });

    deadline.onPass(cancel);
    // While a connection is out of the pool, an 'error' with no listener would end the process.
    connection.on('error', discard);
    try {
      state.canPrepare ??= this.pool.isOurs && (await setUpIfDirect(connection, execute));
      const result = await work(execute, discard);
      if (state.isInTransaction) throw uncommittedError();
      return result;
    } finally {
      isDone = true;
      clearTimeout(repeatTimer);
      clearTimeout(closeTimer);
      const release = (): void => {
        const mustClose = isDiscarded || state.isInTransaction;
        connection.release(mustClose);
        connection.off('error', discard);
        // pg only half closes the socket, and a silent server never closes the other half.
        if (mustClose) socketOf(connection)?.destroy();
      };
      // PgBouncer forgets which server a request to cancel is for when the connection closes.
      if (cancelling) void cancelling.then(release);
      else release();
    }
  }

  #toQuery(text: string, values: Parameter[], { canPrepare }: ConnectionState): QueryArrayConfig {
    const name = canPrepare ? this.#nameOf(text) : undefined;
    return { name, text, values, rowMode: 'array', types: AS_TEXT };
  }

  #nameOf(sql: string): string {
    if (!this.#names.has(sql)) this.#names.set(sql, `ci_session_${this.#names.size}`);
    return this.#names.get(sql)!;
  }
}

/** This is shared by all clients, since several may use one pool of the app's. */
const states = new WeakMap<PoolClient, ConnectionState>();

/** What is known of a connection. At its first use, this also turns TCP keep-alive on. */
function stateOf(connection: PoolClient): ConnectionState {
  const known = states.get(connection);
  if (known) return known;
  const state: ConnectionState = { canPrepare: undefined, isInTransaction: false };
  states.set(connection, state);
  const { connection: protocol } = connection as {
    connection?: EventEmitter & { _keepAliveInitialDelayMillis?: number };
  };
  protocol?.on('readyForQuery', ({ status }: { status: string }) => {
    state.isInTransaction = status !== 'I';
  });
  // The stream option can put any kind of stream in a socket's place.
  if (!protocol?._keepAliveInitialDelayMillis)
    socketOf(connection)?.setKeepAlive?.(true, KEEP_ALIVE_DELAY);
  return state;
}

/**
 * Sets up one of our own connections for prepared statements, and says whether it could. That needs
 * a server process of its own. A pooler makes up the process ID that it gives to a new connection.
 */
async function setUpIfDirect(connection: PoolClient, execute: Execute): Promise<boolean> {
  const { processID } = connection as unknown as Backend;
  const sql =
    'SELECT set_config(key,value,false) FROM json_each_text($1::json) WHERE pg_backend_pid()=$2::int';
  const { rows } = await execute(sql, [JSON.stringify(PLANNER_SETTINGS), processID]);
  return rows.length > 0;
}

export function isFromServer(error: unknown): error is Error & { code: string } {
  return error instanceof Error && 'severity' in error;
}

function uncommittedError(): Error {
  return configError(
    'The pool given as database had a connection with an open transaction, so the session was not ' +
      'saved. Run COMMIT or ROLLBACK before each release(), or give a URL in place of the pool.',
  );
}
