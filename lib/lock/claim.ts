import type { MaybePromise } from '../model/maybe-promise';
import type { ChangeSet, LoadedSession, SaveOutcome, StoredSession } from '../storage/repository';

/** One request's claim on one session's lock. lease.ts and php-lock.ts each have a kind. */
export interface LockClaim {
  /**
   * Tries the lock once, and gives the session as it is under the lock. 'busy' means that another
   * request has it. After a rejection the lock may have been taken, so call `release()`.
   */
  tryToTake(): Promise<StoredSession | 'busy' | 'ended'>;
  /** Saves under the lock, and rejects if that has been lost. With `isLast` it may free it too. */
  save(session: LoadedSession, changeSet: ChangeSet, isLast: boolean): Promise<SaveOutcome>;
  recheck(session: LoadedSession): MaybePromise<SaveOutcome>;
  end(session: LoadedSession): MaybePromise<unknown>;
  /** Shows that the holder is alive. It is called every `HEARTBEAT` milliseconds. */
  renew(): Promise<unknown>;
  /** Frees the lock, if this request has it. */
  release(): Promise<unknown>;
}

/** In milliseconds. It is well under `LOCK_LIFE`. */
export const HEARTBEAT = 1000;
