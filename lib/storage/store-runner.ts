import type { EventEmitter } from 'node:events';
import { hasCode, SessionError, storeError, unavailableError } from '../model/errors';
import type { Deadline, SessionStore } from '../model/store';

type Work<T> = (deadline: Deadline) => Promise<T>;

/** The methods of a `SessionStore` or a `PhpStore` that the runner calls itself. */
type Store = Pick<SessionStore, 'close'> &
  (Required<Pick<SessionStore, 'ready'>> | Pick<SessionStore, 'read' | 'ready'>);

/**
 * All work on a store goes through its runner. The runner limits the work to `sess_store_timeout`,
 * turns any failure into a `SessionError`, and closes the store only once all work is done.
 */
export class StoreRunner {
  /** The errors that mean that the store was silent, as opposed to refusing. */
  readonly #timeoutErrors = new WeakSet<SessionError>();
  /** Requests and calls to the store that are under way. */
  readonly #work = new Counter();
  /** Responses that are still being sent after their route has returned. */
  readonly #responses = new Counter();
  #closing: Promise<void> | undefined;
  #isClosed = false;

  constructor(
    private readonly store: Store,
    private readonly timeoutSeconds: number,
  ) {}

  /** Whether `close()` has been called. */
  get isClosing(): boolean {
    return this.#closing !== undefined;
  }

  /** Runs one piece of work, of any number of round trips, within `sess_store_timeout`. */
  run<T>(work: Work<T>): Promise<T> {
    return this.#isClosed ? Promise.reject(closedError()) : this.#runWithTimeout(work);
  }

  /** Makes `close()` wait until the returned function is called. */
  keepOpen(): () => void {
    if (this.#isClosed) throw closedError();
    return this.#work.add();
  }

  /** Like `keepOpen()`, for a new request. Those are refused as soon as `close()` is called. */
  trackRequest(): () => void {
    if (this.isClosing) throw closedError();
    return this.#work.add();
  }

  /**
   * Makes `close()` wait for a response, whose stream or callback may still change the session. It
   * may never end, as with server-sent events, so this wait is limited to `sess_store_timeout`.
   */
  trackResponse(res: EventEmitter): void {
    res.on('close', this.#responses.add());
  }

  /** Rejects unless the store is fit for use. */
  ready(): Promise<void> {
    const { store } = this;
    return this.run(async (deadline) => {
      if (store.ready) await store.ready(deadline);
      else if ('read' in store) await store.read(['0'.repeat(32)], deadline);
    });
  }

  /** Whether the store is up, and has only refused the write that failed with `error`. */
  async isUpDespite(error: SessionError): Promise<boolean> {
    // Asking a silent store again would double the request's wait.
    if (this.#timeoutErrors.has(error)) return false;
    try {
      await this.ready();
      return true;
    } catch (failure) {
      // A missing permission, for one, is an answer.
      return hasCode(failure, 'SESSION_CONFIG');
    }
  }

  /** Waits for the work under way, and then closes the store. */
  close(): Promise<void> {
    this.#closing ??= this.#drainAndClose();
    return this.#closing;
  }

  async #drainAndClose(): Promise<void> {
    const ignore = (): void => {};
    await this.#work.untilZero();
    await this.#runWithTimeout(() => this.#responses.untilZero()).catch(ignore);
    await this.#work.untilZero();
    this.#isClosed = true;
    // A store that is down at this point has nothing left to lose.
    await this.#runWithTimeout(async (deadline) => this.store.close?.(deadline)).catch(ignore);
  }

  #runWithTimeout<T>(work: Work<T>): Promise<T> {
    return new Promise((resolve, reject) => {
      const release = this.#work.add();
      const deadline = new ManualDeadline();
      const succeed = (result: T): void => {
        clearTimeout(timer);
        resolve(result);
        release();
      };
      const fail = (error: unknown): void => {
        clearTimeout(timer);
        reject(storeError(error));
        release();
      };
      const timer = setTimeout(() => {
        const error = unavailableError(
          `did not answer within sess_store_timeout (${this.timeoutSeconds} s)`,
        );
        this.#timeoutErrors.add(error);
        fail(error);
        deadline.pass();
      }, this.timeoutSeconds * 1000);
      // A user's store may throw at once, or return something that is not a promise.
      try {
        Promise.resolve(work(deadline)).then(succeed, fail);
      } catch (error) {
        fail(error);
      }
    });
  }
}

/** Counts things that are under way, for one caller who waits until there are none. */
class Counter {
  #count = 0;
  #onZero: (() => void) | undefined;

  /** Counts one more, until the returned function is called. A second call does nothing. */
  add(): () => void {
    let isCounted = true;
    this.#count++;
    return () => {
      if (!isCounted) return;
      isCounted = false;
      this.#count--;
      if (this.#count === 0) this.#onZero?.();
    };
  }

  async untilZero(): Promise<void> {
    while (this.#count > 0) await new Promise<void>((resolve) => (this.#onZero = resolve));
  }
}

function closedError(): SessionError {
  return new SessionError(
    'SESSION_STORE_UNAVAILABLE',
    'The session store is closed. Call close() only once the server has stopped taking requests.',
  );
}

/** A deadline that passes when its owner calls `pass()`. */
export class ManualDeadline implements Deadline {
  passed = false;
  #listeners: (() => void)[] = [];

  onPass(listener: () => void): void {
    this.#listeners.push(listener);
  }

  pass(): void {
    this.passed = true;
    for (const listener of this.#listeners) listener();
  }
}

/**
 * Returns the deadline, or throws if it has passed. Call it before each further trip to the store,
 * so that nothing is written for a request that has already had its 503.
 */
export function checkDeadline(deadline: Deadline): Deadline {
  if (deadline.passed) throw unavailableError('took too long');
  return deadline;
}
