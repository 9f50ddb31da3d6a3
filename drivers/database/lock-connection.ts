import type { ReadOutcome, RecordKey, WriteOutcome } from '../../lib/model/php-store';
import type { SessionRecord } from '../../lib/model/store';

export interface Replacement {
  previous: SessionRecord;
  next: SessionRecord;
}

/**
 * What held-locks.ts needs of one kind of database: a connection that nobody else uses, and that never
 * reconnects. It gets one call at a time, apart from `close()`. Each write is committed when it resolves.
 */
export interface LockConnection {
  /** Whether `replaceAll()` may be used. It may not if the table lets a session have several rows. */
  readonly canBatchWrites: boolean;

  open(): Promise<void>;

  /** Tries each lock once, and then reads. Each lock is taken unless its outcome is 'locked'. */
  take(keys: RecordKey[]): Promise<ReadOutcome[]>;

  /** After `take(keys)` has failed at any point: leaves exactly the locks of `held`. */
  undoTake(keys: RecordKey[], held: RecordKey[]): Promise<unknown>;

  release(keys: RecordKey[]): Promise<unknown>;

  read(key: RecordKey): Promise<SessionRecord | 'missing'>;

  replace(replacement: Replacement): Promise<WriteOutcome>;

  /** In one statement, for records that keep their IDs. */
  replaceAll(replacements: Replacement[]): Promise<WriteOutcome[]>;

  remove(key: RecordKey): Promise<WriteOutcome>;

  ping(): Promise<unknown>;

  /** It does not wait for the server, and never rejects. */
  close(): Promise<void>;

  /** Whether a statement gave up on a row or table that someone else has locked. */
  isBlocked(error: unknown): boolean;

  /** Whether the connection is gone, or is left on a server that only reads. */
  isUnusable(error: unknown): boolean;
}
