import { promisify } from 'node:util';
import type { Pool, PoolClient, PoolConfig } from 'pg';
import type { Settings } from '../../../lib/config/settings';
import { configError, SessionError } from '../../../lib/model/errors';
import type { ReadOutcome, RecordKey, WriteOutcome } from '../../../lib/model/php-store';
import { LOCK_LIFE } from '../../../lib/model/state';
import type { SessionRecord } from '../../../lib/model/store';
import { nextTurn } from '../../../lib/storage/event-loop';
import { ManualDeadline } from '../../../lib/storage/store-runner';
import type { LockConnection, Replacement } from '../lock-connection';
import { toBuffer } from '../table';
import type { Backend } from './cancel';
import { AS_TEXT, CLOSING, isFromServer, PLANNER_SETTINGS, READ_ONLY } from './client';
import type { Parameter, PostgresClient, Result } from './client';
import type { PhpStatements } from './php-statements';
import { nowParameter, type PhpTable } from './php-table';
import { socketOf } from './pool';
import { explainTableError } from './schema';
import { explainTlsError } from './tls';

/*
 * Holds the locks of pg_advisory_lock() for `sess_lock`. ../held-locks.ts has the protocol.
 *
 * - A statement sees the table as it was when the statement began. So the read is a statement of its
 *   own, sent in one message with the one that takes the locks. Such a message has no parameters,
 *   so it runs prepared statements with EXECUTE.
 * - Two IDs can have one hash, and so one lock. The server counts how often a connection has taken a
 *   lock, so it stays held until both sessions have released it.
 * - A pooler must keep this connection on one server process. That is tested before anything is set or
 *   locked. From then on, a statement that reaches another process locks nothing.
 */

/** What the store knows of its table. */
export interface SessionRows {
  table: PhpTable & { sql: PhpStatements };
  /** The values of the columns `id` and `ip_address`. */
  rowKey(key: RecordKey): string[];
  /** Finds each key's record in the result of `sql.select`. */
  recordsIn(rows: string[][], keys: RecordKey[]): (SessionRecord | undefined)[];
  /** The parameters of `sql.replace`. */
  replaceValues(replacement: Replacement): Parameter[];
}

/** A lock that was not free within `lock_timeout`, and a deadlock. */
const BLOCKED = ['55P03', '40P01'];
const LOCK_FUNCTIONS = [
  'pg_try_advisory_lock',
  'pg_advisory_unlock',
  'pg_advisory_lock',
  'pg_advisory_xact_lock',
] as const;
const PROCESS_ID = 'SELECT pg_backend_pid()::text';
/** A pooler that shares processes fails the first round if it is quiet, and at least 5 in 6 if busy. */
const POOLER_TEST_ROUNDS = 10;

export class PostgresLockConnection implements LockConnection {
  readonly canBatchWrites: boolean;
  /** It passes when the connection is closed. */
  readonly #lifetime = new ManualDeadline();
  #connection: PoolClient | undefined;
  /** SQL that is true only on the server process that has our locks. */
  #isOurProcess = 'false';

  constructor(
    private readonly settings: Settings,
    private readonly client: PostgresClient,
    private readonly rows: SessionRows,
    private readonly onLost: (error: Error) => void,
  ) {
    this.canBatchWrites = !rows.table.allowsDuplicates;
  }

  async open(): Promise<void> {
    const connection = await this.#connect();
    // The stream option can put any kind of stream in a socket's place.
    socketOf(connection)?.unref?.();
    await runHooks(this.client.pool.source, connection);
    const processId = await this.#value(PROCESS_ID);
    // A pooler makes up the process ID that it gives to a new connection.
    const isDirect = Number(processId) === (connection as unknown as Backend).processID;
    if (!isDirect) await this.#requireSessionMode(processId);
    this.#isOurProcess = `pg_backend_pid()=${Number(processId)}`;

    const variables = {
      default_transaction_isolation: 'read committed',
      lock_timeout: 5,
      // Half, so that the requests behind a slow statement still have time for theirs.
      statement_timeout: Math.ceil((this.settings.sess_store_timeout * 1000) / 2),
      // PostgreSQL has this from version 14.
      idle_session_timeout: LOCK_LIFE,
      ...PLANNER_SETTINGS,
    };
    await this.#query(
      'SELECT set_config(key,value,false) FROM json_each_text($1::json) ' +
        `WHERE current_setting(key,true) IS NOT NULL AND ${this.#isOurProcess}`,
      [JSON.stringify(variables)],
    );
    await this.#query(this.#prepareSql());
  }

  async take(keys: RecordKey[]): Promise<ReadOutcome[]> {
    const sql = `${callForEach('pg_try_advisory_lock', keys)};${this.#selectSql(keys)}`;
    const [locks, read] = await this.#query<[Result, Result]>(sql);
    if (locks.rows.length === 0) throw poolerError();
    const records = this.rows.recordsIn(read.rows, keys);
    return keys.map((_, i) =>
      locks.rows[i]![0] === 'true' ? (records[i] ?? 'missing') : 'locked',
    );
  }

  /**
   * A failure does not undo the locks, nor tell which were taken, and one may share its hash with one
   * in `held`. So all are freed and those taken again. The transaction's own locks cover the gap.
   */
  async undoTake(_: RecordKey[], held: RecordKey[]): Promise<void> {
    const steps = [
      callForEach('pg_advisory_xact_lock', held),
      `SELECT pg_advisory_unlock_all() WHERE ${this.#isOurProcess}`,
      callForEach('pg_advisory_lock', held),
    ];
    const [, unlocked] = await this.#query<Result[]>(steps.join(';'));
    if (unlocked!.rows.length === 0) throw poolerError();
  }

  async release(keys: RecordKey[]): Promise<void> {
    const { rows } = await this.#query(callForEach('pg_advisory_unlock', keys));
    if (rows.length === 0) throw poolerError();
  }

  async read(key: RecordKey): Promise<SessionRecord | 'missing'> {
    const { rows } = await this.#query(this.#selectSql([key]));
    return this.rows.recordsIn(rows, [key])[0] ?? 'missing';
  }

  /** This is the statement of an unlocked request. It gets the lock, since this connection has it. */
  replace(replacement: Replacement): Promise<WriteOutcome> {
    return this.#value(this.rows.table.sql.replace, this.rows.replaceValues(replacement));
  }

  async replaceAll(replacements: Replacement[]): Promise<WriteOutcome[]> {
    const rowKeys = replacements.map(({ previous }) => this.rows.rowKey(previous));
    const sql = `${this.rows.table.sql.updateAll} AND ${this.#isOurProcess} RETURNING place::text`;
    const values = [
      nowParameter(),
      rowKeys.map(([id]) => id!),
      rowKeys.map(([, address]) => address!),
      replacements.map(({ previous }) => toBuffer(previous.user_data)),
      replacements.map(({ next }) => toBuffer(next.user_data)),
    ];
    const { rows } = await this.#query(sql, values, 'ci_session_update');
    const written = new Set(rows.map(([place]) => Number(place) - 1));
    return replacements.map((_, i) => (written.has(i) ? 'written' : 'unmatched'));
  }

  remove(key: RecordKey): Promise<WriteOutcome> {
    const lockKey = [key.session_id, key.ip_address];
    return this.#value(this.rows.table.sql.remove, [lockKey, this.rows.rowKey(key)]);
  }

  ping(): Promise<unknown> {
    return this.#query('SELECT 1');
  }

  async close(): Promise<void> {
    this.#lifetime.pass();
    const connection = this.#connection;
    if (!connection) return;
    (connection as unknown as { end(callback: () => void): void }).end(() => {});
    await nextTurn();
    // pg only half closes the socket, and a silent server never closes the other half.
    socketOf(connection)?.destroy();
  }

  isBlocked(error: unknown): boolean {
    return isFromServer(error) && BLOCKED.includes(error.code);
  }

  isUnusable(error: unknown): boolean {
    if (error instanceof SessionError) return false;
    return !isFromServer(error) || CLOSING.test(error.code) || error.code === READ_ONLY;
  }

  /** Connects as the pool would, but takes no place in it. */
  #connect(): Promise<PoolClient> {
    const { pool } = this.client;
    const { Client, options } = pool.source as unknown as {
      Client: new (options: PoolConfig) => PoolClient;
      options: PoolConfig;
    };
    return new Promise((resolve, reject) => {
      const attempt = (): void => {
        // The pool hides its password from a copy. query_timeout would leave a statement running.
        const connection = new Client({ ...options, password: options.password, query_timeout: 0 });
        this.#connection = connection;
        connection.on('error', () => {});
        connection.connect((failure: Error | null) => {
          if (!failure) resolve(connection.on('error', this.onLost));
          else if (pool.fallsBackFrom(failure) && !this.#lifetime.passed) attempt();
          else reject(pool.isOurs ? explainTlsError(failure) : failure);
        });
      };
      attempt();
    });
  }

  /** In session mode this connection always gets the same process, and no other connection gets it. */
  async #requireSessionMode(processId: string): Promise<void> {
    for (let round = 0; round < POOLER_TEST_ROUNDS; round++) {
      // Twice, since two connections that take turns on two processes would each keep theirs.
      const ours = [await this.#value(PROCESS_ID), await this.#value(PROCESS_ID)];
      const { rows } = await this.client.execute(PROCESS_ID, [], this.#lifetime);
      if (ours.some((id) => id !== processId) || rows[0]![0] === processId) throw poolerError();
    }
  }

  /** Each lock function gets a statement that calls it with PHP's arguments, for each key in turn. */
  #prepareSql(): string {
    const hashes = this.settings.sess_match_ip ? 'hashtext(id),hashtext(address)' : 'hashtext(id)';
    const keys = `unnest($1::text[],$2::text[]) AS keys(id,address) WHERE ${this.#isOurProcess}`;
    const calls = LOCK_FUNCTIONS.map(
      (name) => `PREPARE ci_${name} AS SELECT ${name}(${hashes})::text FROM ${keys}`,
    );
    return [...calls, `PREPARE ci_session_read(text[]) AS ${this.rows.table.sql.select}`].join(';');
  }

  #selectSql(keys: RecordKey[]): string {
    return `EXECUTE ci_session_read(${textArray(keys.map((key) => this.rows.rowKey(key)[0]!))})`;
  }

  async #value<T extends string>(sql: string, values?: Parameter[]): Promise<T> {
    const { rows } = await this.#query(sql, values);
    return rows[0]![0] as T;
  }

  async #query<T = Result>(text: string, values?: Parameter[], name?: string): Promise<T> {
    try {
      const query = { name, text, values, rowMode: 'array', types: AS_TEXT };
      return (await this.#connection!.query(query)) as T;
    } catch (error) {
      throw explainTableError(this.client.table, error as Error);
    }
  }
}

/** Lets the app set a connection up, in the order that its pool would. */
async function runHooks(pool: Pool, connection: PoolClient): Promise<void> {
  const { onConnect, verify } = pool.options as {
    onConnect?: (connection: PoolClient) => unknown;
    verify?: (connection: PoolClient, done: (error?: Error) => void) => void;
  };
  await onConnect?.(connection);
  pool.emit('connect', connection);
  connection.once('end', () => pool.emit('remove', connection));
  if (verify) await promisify(verify)(connection);
}

/** SQL that gives a row for each key, in order, with the function's result. */
function callForEach(name: (typeof LOCK_FUNCTIONS)[number], keys: RecordKey[]): string {
  const ids = textArray(keys.map(({ session_id }) => session_id));
  const addresses = textArray(keys.map(({ ip_address }) => ip_address));
  return `EXECUTE ci_${name}(${ids},${addresses})`;
}

/** SQL for an array of text. All but the plainest characters go by number, so none can end a string. */
function textArray(values: string[]): string {
  const escape = (sign: string): string => `\\u${sign.charCodeAt(0).toString(16).padStart(4, '0')}`;
  const texts = values.map((value) => `E'${value.replace(/[^\w.:]/g, escape)}'`);
  return `ARRAY[${texts.join(',')}]::text[]`;
}

function poolerError(): Error {
  return configError(
    "sess_lock cannot hold PHP's lock through a pooler that shares server connections, such as " +
      'PgBouncer in transaction mode. Point the database setting straight at PostgreSQL, or at a ' +
      'pool in session mode.',
  );
}
