import type { Change } from '../model/changes';
import { lostLockError } from '../model/errors';
import { hasSameExpiry } from '../model/expiry';
import { randomHex } from '../model/ids';
import { LOCK_LIFE, unixNow, type Lease } from '../model/state';
import {
  NO_CHANGES,
  type ChangeSet,
  type LoadedSession,
  type SaveOutcome,
  type Saver,
  type StoredSession,
} from '../storage/repository';
import { HEARTBEAT, type LockClaim } from './claim';

/*
 * The lock of the native format is a lease in the session's own record. Each step is an ordinary
 * save, and so a compare-and-set that works on any store and follows the session's rotations.
 *
 * 1. Take the lock by saving a lease with a random token, if the record has none or a dead one.
 * 2. While the route runs, save the lease again every second, with the next `beat` and a later `until`.
 * 3. Save the route's changes only if the record still has our token. The last save removes the lease.
 *
 * What must stay true:
 * - Unlocked requests write the lease back as they found it. A random ID leaves it behind.
 * - A lease is dead only once a waiter has itself seen it go without a beat. So a clock that is ahead
 *   cannot end a live lease. `until` only shortens that watch.
 */

const TOKEN_DIGITS = 12;

export class LeaseClaim implements LockClaim {
  readonly #token = randomHex(TOKEN_DIGITS);
  /** The session as this claim last saw it in the store. */
  #latest: StoredSession;
  #isLatestFresh: boolean;
  #mayHold = false;
  /** Another request's lease, and since when it has looked the same, by `performance.now()`. */
  #watched: { text: string; since: number } | undefined;

  /** `isFresh` says that `loaded` has only just been read. */
  constructor(
    private readonly saver: Saver,
    private readonly loaded: StoredSession,
    isFresh: boolean,
  ) {
    this.#latest = loaded;
    this.#isLatestFresh = isFresh;
  }

  async tryToTake(): Promise<StoredSession | 'busy' | 'ended'> {
    if (!this.#isLatestFresh && this.#note(await this.saver.recheck(this.#latest)) === 'ended') {
      return 'ended';
    }
    this.#isLatestFresh = false;
    const { lease: seen } = this.#latest.contents;
    if (seen && !this.#isDead(seen)) return 'busy';

    this.#mayHold = true;
    const outcome = await this.#write((contents) => {
      const isFree = !contents.lease || contents.lease.join() === seen?.join();
      if (isFree) contents.lease = this.#newLease(0);
    });
    if (outcome === 'ended') return outcome;
    this.#mayHold = this.#isOurs(outcome.contents.lease);
    return this.#mayHold ? this.#withCookieFlags(this.#latest) : 'busy';
  }

  async save(session: LoadedSession, changeSet: ChangeSet, isLast: boolean): Promise<SaveOutcome> {
    const requireLease: Change = (contents) => {
      if (!this.#isOurs(contents.lease)) throw lostLockError();
      if (isLast) contents.lease = undefined;
    };
    const changes = [requireLease, ...changeSet.changes];
    // A heartbeat may have written a later record than the one that the request knows.
    const latest = { ...session, record: this.#latest.record };
    const outcome = await this.saver.save(latest, { ...changeSet, changes, isCopyInSync: false });
    if (outcome === 'ended' || !outcome.contents.lease) this.#mayHold = false;
    return this.#note(outcome);
  }

  async recheck(session: LoadedSession): Promise<SaveOutcome> {
    return this.saver.recheck(session);
  }

  async end(session: LoadedSession): Promise<void> {
    await this.saver.end({ ...session, record: this.#latest.record });
    this.#mayHold = false;
  }

  renew(): Promise<unknown> {
    return this.#write((contents) => {
      const { lease } = contents;
      // The beat has one digit, so that a lease always has the same size.
      if (this.#isOurs(lease)) contents.lease = this.#newLease((lease![1] + 1) % 10);
    });
  }

  async release(): Promise<void> {
    if (!this.#mayHold) return;
    await this.#write((contents) => {
      if (this.#isOurs(contents.lease)) contents.lease = undefined;
    });
  }

  async #write(change: Change): Promise<SaveOutcome> {
    return this.#note(await this.saver.save(this.#latest, { ...NO_CHANGES, changes: [change] }));
  }

  #note(outcome: SaveOutcome): SaveOutcome {
    if (outcome !== 'ended') this.#latest = outcome as StoredSession;
    return outcome;
  }

  #newLease(beat: number): Lease {
    return [this.#token, beat, unixNow() + LOCK_LIFE / 1000 - 1];
  }

  #isOurs(lease: Lease | undefined): boolean {
    return lease?.[0] === this.#token;
  }

  #isDead(lease: Lease): boolean {
    const text = lease.join();
    if (this.#watched?.text !== text) this.#watched = { text, since: performance.now() };
    const [, , until] = lease;
    const timeout = this.saver.settings.sess_lock_timeout * 1000;
    const watch = until < unixNow() ? Math.min(1.5 * HEARTBEAT, timeout / 2) : LOCK_LIFE;
    return performance.now() - this.#watched.since > watch;
  }

  /** The session may have been renewed while this request waited, and its browser must learn of that. */
  #withCookieFlags(session: StoredSession): StoredSession {
    const { loaded } = this;
    const isRenewed =
      session.builtIns.session_id !== loaded.builtIns.session_id || !hasSameExpiry(session, loaded);
    return { ...loaded, ...session, isCookieStale: loaded.isCookieStale || isRenewed };
  }
}
