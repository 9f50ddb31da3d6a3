import type { Deadline, SessionRecord, SessionStore } from './store';

/** What identifies one of PHP's records. The address counts only under `sess_match_ip`. */
export type RecordKey = Pick<SessionRecord, 'session_id' | 'ip_address'>;

/** 'locked' means that PHP or a locked request holds the session's lock. A store never waits for that lock. */
export type ReadOutcome = SessionRecord | 'missing' | 'locked';

/** 'unmatched' means that the record is gone, or no longer has the data that was expected. */
export type WriteOutcome = 'written' | 'unmatched' | 'locked';

/**
 * A store with the records and locks of a live CodeIgniter 3 or 4 site. In these records,
 * `last_activity` is the time of the last use, and the store sets it at every write.
 */
export interface PhpStore extends Pick<SessionStore, 'collect' | 'collectInSteps' | 'close'> {
  /** True if `read()` gives 'locked' for as long as anyone holds the lock, even on a record that exists. */
  readonly readNeedsLock?: boolean;

  /** 'locked' if the record cannot be read now, or is missing while PHP may be about to store it. */
  read(key: RecordKey, deadline: Deadline): Promise<ReadOutcome>;

  /** Stores a new record. If its key is taken, the stored record stays as it is. */
  insert(record: SessionRecord, deadline: Deadline): Promise<void>;

  /** Under PHP's lock: if the data is still that of `previous`, puts `next` in its place. */
  replace(previous: SessionRecord, next: SessionRecord, deadline: Deadline): Promise<WriteOutcome>;

  /** Under PHP's lock: deletes a record. */
  remove(key: RecordKey, deadline: Deadline): Promise<WriteOutcome>;

  /**
   * For `sess_lock`: tries PHP's lock once, and reads the record under it. It is 'locked' if anyone
   * holds the lock, in this process too. With 'missing' no lock is left behind, nor for long after a failure.
   */
  lock(key: RecordKey, deadline: Deadline): Promise<HeldPhpLock | 'missing' | 'locked'>;

  /** Makes now the time of the last use, if the record is there. This needs no lock. */
  touch(key: RecordKey, deadline: Deadline): Promise<void>;

  /** For the command line: the record with this ID, whatever its address. It may be slow. */
  findById(id: string, deadline: Deadline): Promise<ReadOutcome>;

  /** Rejects unless the store is fit for use. */
  ready(deadline: Deadline): Promise<void>;
}
/**
 * PHP's lock on one session, held for a whole request. Its reads and writes do not wait for that lock
 * or free it. They give 'locked', or reject, if it has been lost, and then write nothing.
 */
export interface HeldPhpLock extends Pick<PhpStore, 'read' | 'replace' | 'remove'> {
  /** The record as it was just after the lock was taken. */
  readonly record: SessionRecord;

  /** Called about once a second, for a lock that would otherwise expire. */
  renew?(deadline: Deadline): Promise<unknown>;

  /** Frees the lock, unless someone else has it by now. It is called once. */
  release(deadline: Deadline): Promise<unknown>;
}
