import type { Pool, PoolConnection, PoolOptions, QueryError, ResultSetHeader } from 'mysql2';
import type { Settings } from '../../../lib/config/settings';
import { unavailableError } from '../../../lib/model/errors';
import type { ReadOutcome, RecordKey, WriteOutcome } from '../../../lib/model/php-store';
import { LOCK_LIFE } from '../../../lib/model/state';
import type { SessionRecord } from '../../../lib/model/store';
import { nextTurn } from '../../../lib/storage/event-loop';
import type { LockConnection, Replacement } from '../lock-connection';
import { tableOf } from '../table';
import { isUnusable, socketOf, type Execute, type MySqlClient } from './client';
import { releaseLocks, runStatements, takeLocks, type Statement } from './named-locks';
import { explainConnectError, overridesFor } from './pool';
import { allowPlainText, allowsPlainText } from './preferred-tls';
import { explainTableError } from './schema';

/** What the store knows of its table. */
export interface SessionRows {
  allowsDuplicates: boolean;
  lockName(key: RecordKey): string;
  read(keys: RecordKey[], execute: Execute): Promise<(SessionRecord | undefined)[]>;
  replacement(replacement: Replacement): Statement;
  /** One UPDATE for several records that keep their IDs. */
  replacements(replacements: Replacement[]): Statement;
  deletion(key: RecordKey): Statement;
}

const BLOCKED = ['ER_LOCK_WAIT_TIMEOUT', 'ER_LOCK_DEADLOCK'];

/** Holds the locks of GET_LOCK() for `sess_lock`. ../held-locks.ts has the protocol. */
export class MySqlLockConnection implements LockConnection {
  readonly canBatchWrites: boolean;
  /** It has only this connection. */
  readonly #pool: Pool;
  readonly #overrides: PoolOptions | undefined;
  #connection: PoolConnection | undefined;

  constructor(
    private readonly settings: Settings,
    private readonly client: MySqlClient,
    private readonly rows: SessionRows,
    private readonly onLost: (error: Error) => void,
  ) {
    this.canBatchWrites = !rows.allowsDuplicates;
    this.#pool = copyOf(client.pool);
    this.#overrides = overridesFor(client.pool);
  }

  async open(): Promise<void> {
    const connection = await new Promise<PoolConnection>((resolve, reject) => {
      this.#pool.getConnection((failure, opened) =>
        failure ? reject(explainConnectError(failure)) : resolve(opened),
      );
    });
    this.#connection = connection;
    connection.on('error', this.onLost);
    connection.on('end', () => this.onLost(unavailableError('closed the connection')));
    // The stream option can put any kind of stream in a socket's place.
    socketOf(connection).unref?.();
    await new Promise<void>((resolve, reject) => {
      connection.query(this.#setUpSql(), (error) => (error ? reject(error) : resolve()));
    });
  }

  async take(keys: RecordKey[]): Promise<ReadOutcome[]> {
    const isTaken = await takeLocks(this.#names(keys), this.#execute);
    const records = isTaken.includes(true) ? await this.rows.read(keys, this.#execute) : [];
    return keys.map((_, i) => (isTaken[i] ? (records[i] ?? 'missing') : 'locked'));
  }

  /** RELEASE_LOCK() does nothing to a lock that this connection does not have. */
  undoTake(keys: RecordKey[]): Promise<void> {
    return this.release(keys);
  }

  release(keys: RecordKey[]): Promise<void> {
    return releaseLocks(this.#names(keys), this.#execute);
  }

  async read(key: RecordKey): Promise<SessionRecord | 'missing'> {
    const [record] = await this.rows.read([key], this.#execute);
    return record ?? 'missing';
  }

  replace(replacement: Replacement): Promise<WriteOutcome> {
    return runStatements(this.rows.replacement(replacement), this.#execute);
  }

  async replaceAll(replacements: Replacement[]): Promise<WriteOutcome[]> {
    if (replacements.length === 1) return [await this.replace(replacements[0]!)];
    const { sql, values } = this.rows.replacements(replacements);
    const { affectedRows } = await this.#execute<ResultSetHeader>(sql, values);
    if (affectedRows === replacements.length) return replacements.map(() => 'written');
    // The server does not say which rows it found.
    const keys = replacements.map(({ previous }) => previous);
    const records = await this.rows.read(keys, this.#execute);
    return replacements.map(({ next }, i) =>
      records[i]?.user_data === next.user_data ? 'written' : 'unmatched',
    );
  }

  remove(key: RecordKey): Promise<WriteOutcome> {
    return runStatements(this.rows.deletion(key), this.#execute);
  }

  ping(): Promise<unknown> {
    return this.#execute('DO 1', []);
  }

  async close(): Promise<void> {
    // This says goodbye, without which the server logs a warning.
    this.#pool.end(() => {});
    await nextTurn();
    if (this.#connection) socketOf(this.#connection).destroy();
  }

  isBlocked(error: unknown): boolean {
    return BLOCKED.includes((error as QueryError).code);
  }

  isUnusable(error: unknown): boolean {
    return isUnusable(error as QueryError);
  }

  readonly #execute: Execute = (sql, values) =>
    new Promise((resolve, reject) => {
      this.#connection!.execute({ sql, ...this.#overrides }, values, (error, result) => {
        if (error) reject(explainTableError(tableOf(this.settings), error));
        else resolve(result as never);
      });
    });

  #names(keys: RecordKey[]): string[] {
    return keys.map((key) => this.rows.lockName(key));
  }

  #setUpSql(): string {
    const lockWaits = (seconds: number): string =>
      `lock_wait_timeout=${seconds},innodb_lock_wait_timeout=${seconds}`;
    const variables = ['autocommit=1', `wait_timeout=${LOCK_LIFE / 1000}`, lockWaits(1)];
    if (this.client.runsInUtc) variables.push("time_zone='+00:00'");
    // Half, so that the requests behind a slow statement still have time for theirs.
    const statementTime = this.settings.sess_store_timeout / 2;
    // MySQL waits for a second at least, and cannot limit the time of a write.
    const onMariaDb = `${lockWaits(0)},max_statement_time=${statementTime}`;
    return `SET ${variables.join(',')} /*M!100300 ,${onMariaDb} */`;
  }
}

/** A pool for one connection, with the options and the 'connection' listeners of `pool`. */
function copyOf(pool: Pool): Pool {
  const { connectionConfig: original } = pool.config as { connectionConfig: object };
  const connectionConfig = Object.create(
    Object.getPrototypeOf(original) as object,
    Object.getOwnPropertyDescriptors(original),
  ) as PoolOptions;
  // The app's mysql2 may be another release than ours.
  const SamePool = pool.constructor as new (options: { config: object }) => Pool;
  const config = { ...pool.config, connectionConfig, connectionLimit: 1, maxIdle: 1 };
  const copy = new SamePool({ config });
  copy.on('connection', (connection) => pool.emit('connection', connection));
  if (allowsPlainText(pool)) allowPlainText(copy, connectionConfig);
  return copy;
}
