import { clearTimeout, setTimeout } from 'node:timers';
import type { Settings } from '../../lib/config/settings';
import { unavailableError } from '../../lib/model/errors';
import type { HeldPhpLock, ReadOutcome, RecordKey, WriteOutcome } from '../../lib/model/php-store';
import { LOCK_LIFE } from '../../lib/model/state';
import type { Deadline, SessionRecord } from '../../lib/model/store';
import { pause } from '../../lib/storage/event-loop';
import { checkDeadline } from '../../lib/storage/store-runner';
import type { LockConnection, Replacement } from './lock-connection';

/*
 * `sess_lock` with PHP's locks, which belong to a connection. One connection, outside any pool, holds
 * all those of a store. It does one thing at a time, and like jobs that wait for it share a statement.
 * 1. Try the lock, and then read the row.
 * 2. Write on that same connection.
 * 3. Release the lock.
 *
 * What must stay true:
 * - A lock is never carried over to another connection. So a write is committed under its lock, or
 *   not at all.
 * - The server lets a connection take its own lock again, so `#held` keeps our requests apart.
 * - The connection holds what `#held` says. If in doubt it is closed, which frees every lock.
 * - A statement does not wait for a row that someone else has locked, since all other sessions would
 *   wait behind it. It fails, and is tried again later.
 * - The server drops a connection that is silent for `LOCK_LIFE`, so a broken network leaves no lock.
 *   Pings keep ours open, in place of a `renew()` for each lock.
 */

const MAX_JOBS_PER_BATCH = 32;
/** Larger records are written alone. MySQL closes a connection that sends too large a packet. */
const MAX_BATCHED_BYTES = 16_000;

// In milliseconds.
const PING_INTERVAL = LOCK_LIFE / 4;
const CLOSE_IF_UNUSED_FOR = 30_000;
const LONGEST_PAUSE = 200;
/** Added to `sess_store_timeout`. By then a live server has ended any statement. */
const SILENCE_MARGIN = 2000;

/** Makes a connection that is not open yet. It calls `onLost` if it breaks between statements. */
type NewConnection = (onLost: (error: Error) => void) => LockConnection;

interface Job {
  /** The object itself stands for one taking of the lock. */
  key: RecordKey;
  deadline: Deadline;
}

/** The locks of one store. It opens a connection when it needs one. */
export class HeldLocks {
  #holder: Holder | undefined;

  constructor(
    private readonly settings: Settings,
    private readonly newConnection: NewConnection,
  ) {}

  async lock(key: RecordKey, deadline: Deadline): Promise<HeldPhpLock | 'missing' | 'locked'> {
    const holder = await this.#openHolder();
    try {
      return await holder.lock({ ...key }, deadline);
    } catch (error) {
      if (!holder.isClosed || deadline.passed) throw error;
      // The connection may have been dead for a while, with nothing to show it.
      return (await this.#openHolder()).lock({ ...key }, deadline);
    }
  }

  /** Rejects unless locks can be held. */
  async ready(): Promise<void> {
    await this.#openHolder();
  }

  async close(): Promise<void> {
    await this.#holder?.close();
  }

  async #openHolder(): Promise<Holder> {
    if (!this.#holder || this.#holder.isClosed) {
      this.#holder = new Holder(this.settings, this.newConnection);
    }
    const holder = this.#holder;
    await holder.opening;
    return holder;
  }
}

/** One connection, and the locks that it holds. */
class Holder {
  readonly opening: Promise<void>;
  readonly #connection: LockConnection;
  readonly #held = new Map<string, RecordKey>();
  readonly #turns = new Turns();
  readonly #take = this.#turns.batched((jobs: Job[]) => this.#takeAll(jobs));
  readonly #replace = this.#turns.batched((jobs: (Job & Replacement)[]) => this.#replaceAll(jobs));
  readonly #release = this.#turns.batched((keys: RecordKey[]) => this.#releaseAll(keys));
  readonly #quietTimer = setTimeout(() => this.#onQuiet(), PING_INTERVAL).unref();
  #lastUse = performance.now();
  /** Why the connection was closed. */
  #failure: Error | undefined;
  #closing: Promise<void> | undefined;
  /** Rejects the statement that is under way. */
  #abort: ((error: Error) => void) | undefined;

  constructor(
    private readonly settings: Settings,
    newConnection: NewConnection,
  ) {
    this.#connection = newConnection((error) => void this.close(error));
    this.opening = this.#turns.run(() => this.#sendOrClose(() => this.#connection.open()));
  }

  get isClosed(): boolean {
    return this.#failure !== undefined;
  }

  async lock(key: RecordKey, deadline: Deadline): Promise<HeldPhpLock | 'missing' | 'locked'> {
    const record = await this.#untilUnblocked(deadline, () => this.#take({ key, deadline }));
    if (record === 'missing' || deadline.passed) await this.#release(key);
    checkDeadline(deadline);
    if (typeof record === 'string') return record;
    const connection = this.#connection;
    return {
      record,
      read: (_, later) => this.#runAlone({ key, deadline: later }, () => connection.read(key)),
      replace: (previous, next, later) => this.#write({ key, deadline: later, previous, next }),
      remove: (_, later) => this.#runAlone({ key, deadline: later }, () => connection.remove(key)),
      // It has no deadline, since even a late release must be made.
      release: () => this.#release(key),
    };
  }

  close(
    reason: Error = unavailableError('has closed the connection for its locks'),
  ): Promise<void> {
    if (!this.#failure) {
      this.#failure = reason;
      this.#held.clear();
      clearTimeout(this.#quietTimer);
      this.#abort?.(reason);
      this.#closing = this.#connection.close();
    }
    return this.#closing ?? Promise.resolve();
  }

  async #takeAll(jobs: Job[]): Promise<ReadOutcome[]> {
    const wanted = new Map<string, RecordKey>();
    for (const { key, deadline } of jobs) {
      const name = this.#nameOf(key);
      if (!deadline.passed && !this.#held.has(name) && !wanted.has(name)) wanted.set(name, key);
    }
    const keys = [...wanted.values()];
    const outcomes = keys.length > 0 ? await this.#takeOrUndo(keys) : [];
    for (const [i, key] of keys.entries()) {
      if (outcomes[i] !== 'locked') this.#held.set(this.#nameOf(key), key);
    }
    return jobs.map(({ key }) => outcomes[keys.indexOf(key)] ?? 'locked');
  }

  async #takeOrUndo(keys: RecordKey[]): Promise<ReadOutcome[]> {
    try {
      return await this.#send(() => this.#connection.take(keys));
    } catch (error) {
      await this.#sendOrClose(() => this.#connection.undoTake(keys, [...this.#held.values()]));
      throw error;
    }
  }

  async #write(job: Job & Replacement): Promise<WriteOutcome> {
    const { previous, next } = job;
    const isSmall = previous.user_data.length + next.user_data.length <= MAX_BATCHED_BYTES;
    if (isSmall && next.session_id === previous.session_id && this.#connection.canBatchWrites) {
      const outcome = await this.#replace(job);
      if (outcome !== 'try alone') return outcome;
    }
    return this.#runAlone(job, () => this.#connection.replace(job));
  }

  async #replaceAll(jobs: (Job & Replacement)[]): Promise<(WriteOutcome | 'try alone')[]> {
    const due = jobs.filter(({ key, deadline }) => this.#holds(key) && !deadline.passed);
    try {
      const outcomes = due.length ? await this.#send(() => this.#connection.replaceAll(due)) : [];
      return jobs.map((job) => outcomes[due.indexOf(job)] ?? 'try alone');
    } catch (error) {
      // One row must not fail the others.
      const mayWorkAlone = jobs.length > 1 || this.#connection.isBlocked(error);
      if (this.isClosed || !mayWorkAlone) throw error;
      return jobs.map(() => 'try alone');
    }
  }

  async #releaseAll(keys: RecordKey[]): Promise<void[]> {
    const held = keys.filter((key) => this.#holds(key) && this.#held.delete(this.#nameOf(key)));
    this.#lastUse = performance.now();
    // A connection that has been closed holds nothing, so that is no failure.
    if (held.length > 0)
      await this.#sendOrClose(() => this.#connection.release(held)).catch(ignore);
    return [];
  }

  #runAlone<T extends SessionRecord | string>(
    { key, deadline }: Job,
    work: () => Promise<T>,
  ): Promise<T | 'locked'> {
    const attempt = async (): Promise<T | 'locked'> => {
      checkDeadline(deadline);
      return this.#holds(key) ? this.#send(work) : 'locked';
    };
    return this.#untilUnblocked(deadline, () => this.#turns.run(attempt));
  }

  async #untilUnblocked<T>(deadline: Deadline, attempt: () => Promise<T>): Promise<T> {
    for (let wait = 5; ; wait = Math.min(wait * 2, LONGEST_PAUSE)) {
      try {
        return await attempt();
      } catch (error) {
        if (this.isClosed || !this.#connection.isBlocked(error)) throw error;
      }
      await pause(wait);
      checkDeadline(deadline);
    }
  }

  /** Call it only within a turn. It closes a connection that is lost or stays silent. */
  async #send<T>(work: () => Promise<T>): Promise<T> {
    if (this.#failure) throw this.#failure;
    const giveUp = (): void => void this.close(unavailableError('did not answer'));
    const timer = setTimeout(giveUp, this.settings.sess_store_timeout * 1000 + SILENCE_MARGIN);
    try {
      return await new Promise<T>((resolve, reject) => {
        this.#abort = reject;
        work().then(resolve, reject);
      });
    } catch (error) {
      if (this.#connection.isUnusable(error)) void this.close(error as Error);
      throw error;
    } finally {
      clearTimeout(timer);
      if (!this.isClosed) this.#quietTimer.refresh();
    }
  }

  async #sendOrClose(work: () => Promise<unknown>): Promise<void> {
    try {
      await this.#send(work);
    } catch (error) {
      void this.close(error as Error);
      throw error;
    }
  }

  #onQuiet(): void {
    const ping = async (): Promise<unknown> => {
      const isUnused = performance.now() - this.#lastUse > CLOSE_IF_UNUSED_FOR;
      if (isUnused && this.#held.size === 0) return this.close();
      return this.#send(() => this.#connection.ping());
    };
    this.#turns.run(ping).catch(ignore);
  }

  #holds(key: RecordKey): boolean {
    return !this.isClosed && this.#held.get(this.#nameOf(key)) === key;
  }

  #nameOf({ session_id, ip_address }: RecordKey): string {
    return this.settings.sess_match_ip ? `${session_id} ${ip_address}` : session_id;
  }
}

/** Runs tasks one at a time, in the order of their arrival. */
class Turns {
  #last: Promise<unknown> = Promise.resolve();

  run<T>(task: () => Promise<T>): Promise<T> {
    const result = this.#last.then(task);
    this.#last = result.then(ignore, ignore);
    return result;
  }

  /** Gives a function that adds a job to a batch. A batch takes jobs until its turn comes. */
  batched<In, Out>(runBatch: (jobs: In[]) => Promise<Out[]>): (job: In) => Promise<Out> {
    let open: { jobs: In[]; results: Promise<Out[]> } | undefined;
    return async (job) => {
      if (!open || open.jobs.length >= MAX_JOBS_PER_BATCH) {
        const jobs: In[] = [];
        const results = this.run(() => {
          if (open?.jobs === jobs) open = undefined;
          return runBatch(jobs);
        });
        open = { jobs, results };
      }
      const index = open.jobs.push(job) - 1;
      return (await open.results)[index]!;
    };
  }
}

function ignore(): void {}
