import { SessionError, storeError, unavailableError } from '../model/errors';
import { unixNow } from '../model/state';
import type { Deadline, SessionStore } from '../model/store';
import { Countdown } from './countdown';

const GC_INTERVAL = 60;
const GC_BATCH = 512;

/** Looks after a store: puts a time limit on all work, collects garbage, and closes it last. */
export class Supervisor {
  readonly #timeouts = new WeakSet<SessionError>();
  #lastCollection = -Infinity;
  #collecting = false;
  #holds = 0;
  #onIdle: (() => void) | undefined;
  #closing: Promise<void> | undefined;
  #closed = false;

  constructor(
    private readonly store: SessionStore,
    private readonly timeout: number,
    private readonly oldestLive: () => number,
  ) {}

  /** Runs one piece of work, of any number of round trips, within `sess_store_timeout`. */
  run<T>(work: (deadline: Deadline) => Promise<T>): Promise<T> {
    return this.#closed ? Promise.reject(closedError()) : this.#timed(work);
  }

  /** Keeps the store open for a request, until the returned function is called. */
  admit(): () => void {
    if (this.#closing) throw closedError();
    return this.#hold();
  }

  ready(): Promise<void> {
    return this.run(async (deadline) => {
      if (this.store.ready) await this.store.ready(deadline);
      else await this.store.read(['0'.repeat(32)], deadline);
    });
  }

  /** Whether the store has only refused a write. One that was silent is not waited for again. */
  async answersDespite(error: SessionError): Promise<boolean> {
    if (this.#timeouts.has(error)) return false;
    return this.ready().then(
      () => true,
      () => false,
    );
  }

  /** Deletes expired records in batches, each with a time limit of its own. */
  async collect(shouldStop: () => boolean = () => false): Promise<number> {
    const collect = this.store.collect?.bind(this.store);
    if (!collect) return 0;
    const release = this.#hold();
    const before = this.oldestLive();
    try {
      for (let total = 0; ;) {
        const count = await this.run((deadline) => collect(before, GC_BATCH, deadline));
        total += count;
        if (count === 0 || shouldStop()) return total;
      }
    } finally {
      release();
    }
  }

  /** Requests set this off, so an idle process keeps no timer. They do not wait for it. */
  collectWhenDue(visit: { report(error: unknown): void }): void {
    const now = unixNow();
    if (this.#collecting || Math.abs(now - this.#lastCollection) < GC_INTERVAL) return;
    this.#lastCollection = now;
    this.#collecting = true;
    this.collect(() => this.#closing !== undefined)
      .finally(() => (this.#collecting = false))
      .catch((error: unknown) => visit.report(error));
  }

  close(): Promise<void> {
    return (this.#closing ??= this.#drainAndClose());
  }

  async #drainAndClose(): Promise<void> {
    while (this.#holds > 0) await new Promise<void>((resolve) => (this.#onIdle = resolve));
    this.#closed = true;
    // A store that is down at this point has nothing left to lose.
    await this.#timed(async (deadline) => this.store.close?.(deadline)).catch(() => {});
  }

  #timed<T>(work: (deadline: Deadline) => Promise<T>): Promise<T> {
    return new Promise((resolve, reject) => {
      const release = this.#hold();
      const deadline = new Countdown();
      const fail = (error: unknown): void => {
        clearTimeout(timer);
        reject(storeError(error));
        release();
      };
      const timer = setTimeout(() => {
        const error = unavailableError(
          `did not answer within sess_store_timeout (${this.timeout} s)`,
        );
        this.#timeouts.add(error);
        fail(error);
        deadline.pass();
      }, this.timeout * 1000);
      const succeed = (result: T): void => {
        clearTimeout(timer);
        resolve(result);
        release();
      };
      try {
        Promise.resolve(work(deadline)).then(succeed, fail);
      } catch (error) {
        fail(error);
      }
    });
  }

  #hold(): () => void {
    let held = true;
    this.#holds++;
    return () => {
      if (held && --this.#holds === 0) this.#onIdle?.();
      held = false;
    };
  }
}

function closedError(): SessionError {
  return new SessionError(
    'SESSION_STORE_UNAVAILABLE',
    'The session store is closed. Call close() only once the server has stopped taking requests.',
  );
}
