import { SessionError } from '../model/errors';
import { LOCKED } from '../model/php-store';
import type { Deadline } from '../model/store';
import { pause } from './deadline';
import type { StoreRunner } from './store-runner';
import { KeyedQueue } from './keyed-queue';

type Attempt<T> = (deadline: Deadline) => Promise<T | typeof LOCKED>;

const LONGEST_PAUSE = 20;

/**
 * Waits for PHP's locks by asking again, so that a wait ties up no connection or thread. Of the
 * requests that wait for one session, only the first is asking.
 */
export class LockWaiter {
  readonly #turns = new KeyedQueue();

  constructor(
    private readonly runner: StoreRunner,
    private readonly timeout: number,
  ) {}

  /** Rejects with a 503 after `sess_lock_timeout`. */
  async wait<T>(id: string, attempt: Attempt<T>): Promise<T> {
    const end = performance.now() + this.timeout * 1000;
    const result = await this.#turns.take(id, () => this.#retry(attempt, end));
    if (result !== LOCKED) return result;
    throw new SessionError(
      'SESSION_STORE_UNAVAILABLE',
      `PHP kept this session locked for longer than sess_lock_timeout (${this.timeout} s). Call ` +
        'session_write_close() early in slow PHP pages, or raise the setting.',
    );
  }

  /** Long enough for another commit to end, and gives up on a PHP request. */
  briefly<T>(attempt: Attempt<T>): Promise<T | typeof LOCKED> {
    return this.#retry(attempt, performance.now() + 50);
  }

  async #retry<T>(attempt: Attempt<T>, end: number): Promise<T | typeof LOCKED> {
    for (let longest = 1; performance.now() < end; longest = Math.min(longest * 2, LONGEST_PAUSE)) {
      const result = await this.runner.run(attempt);
      if (result !== LOCKED) return result;
      await pause(Math.random() * longest);
    }
    return LOCKED;
  }
}
