import type { Deadline, SessionRecord } from './store';

/** The answer when PHP holds a session's lock. A store never waits for it. */
export const LOCKED = Symbol('locked');

/** The address is part of a record's name under `sess_match_ip`. */
export type RecordName = Pick<SessionRecord, 'session_id' | 'ip_address'>;

/** A store with the records and locks of CodeIgniter 3 or 4. `last_activity` is the last use. */
export interface PhpStore {
  /** LOCKED when it cannot be read now, or when there is none and PHP may be about to store it. */
  get(name: RecordName, deadline: Deadline): Promise<SessionRecord | undefined | typeof LOCKED>;

  /** Stores a new record. It leaves alone one that has this name already. */
  add(record: SessionRecord, deadline: Deadline): Promise<void>;

  /** Under the lock: if the data is still that of `previous`, puts `next` in its place. */
  swap(
    previous: SessionRecord,
    next: SessionRecord,
    deadline: Deadline,
  ): Promise<boolean | typeof LOCKED>;

  /** Under the lock: deletes a record, and says whether there was one. */
  delete(name: RecordName, deadline: Deadline): Promise<boolean | typeof LOCKED>;

  /** Makes now the last use, if the record is there. This needs no lock. */
  touch(name: RecordName, deadline: Deadline): Promise<void>;

  /** For diagnosis: the record with this ID, whatever its address. */
  search(id: string, deadline: Deadline): Promise<SessionRecord | undefined | typeof LOCKED>;

  ready(deadline: Deadline): Promise<void>;
  collect?(before: number, limit: number, deadline: Deadline): Promise<number>;
  collectInSteps?(before: number): AsyncIterable<number>;
  close?(deadline: Deadline): Promise<void>;
}

/** The most bytes of a record that are parsed. PHP knows nothing of `sess_max_size`. */
export function readLimit(maxSize: number): number {
  return Math.max(maxSize, 2 ** 20);
}
