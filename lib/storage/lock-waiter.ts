import { lockTimeoutError } from '../model/errors';
import type { Deadline } from '../model/store';
import { pause } from './event-loop';
import { KeyedQueue } from './keyed-queue';
import type { StoreRunner } from './store-runner';

/** One try at some work, which gives 'locked' at once if PHP holds the lock. */
type Attempt<T> = (deadline: Deadline) => Promise<T | 'locked'>;

// In milliseconds.
const LONGEST_PAUSE = 20;
const BRIEF_WAIT = 50;

/**
 * Waits for PHP's lock on a session by trying again after short pauses. A blocking call would tie
 * up a connection or a thread, and enough of those would stop every other user. When several
 * requests wait for one session, they queue, and only the first of them keeps trying.
 */
export class LockWaiter {
  readonly #queue = new KeyedQueue();

  constructor(
    private readonly runner: StoreRunner,
    private readonly timeoutSeconds: number,
  ) {}

  /** Repeats `attempt` until the lock is free. Rejects with a 503 after `sess_lock_timeout`. */
  async wait<T>(sessionId: string, attempt: Attempt<T>): Promise<T> {
    const end = performance.now() + this.timeoutSeconds * 1000;
    const outcome = await this.#queue.run(sessionId, () => this.#retryUntil(end, attempt));
    if (outcome !== 'locked') return outcome;
    throw lockTimeoutError(this.timeoutSeconds);
  }

  /** Waits long enough for another Koa request to finish its save, but not for a PHP request. */
  waitBriefly<T>(attempt: Attempt<T>): Promise<T | 'locked'> {
    return this.#retryUntil(performance.now() + BRIEF_WAIT, attempt);
  }

  async #retryUntil<T>(end: number, attempt: Attempt<T>): Promise<T | 'locked'> {
    let longestPause = 1;
    while (performance.now() < end) {
      const outcome = await this.runner.run(attempt);
      if (outcome !== 'locked') return outcome;
      await pause(Math.random() * longestPause);
      longestPause = Math.min(longestPause * 2, LONGEST_PAUSE);
    }
    return 'locked';
  }
}
