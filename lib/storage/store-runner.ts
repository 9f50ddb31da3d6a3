import type { EventEmitter } from 'node:events';
import { hasCode, SessionError, storeError, unavailableError } from '../model/errors';
import { unixNow } from '../model/state';
import type { Deadline, SessionStore } from '../model/store';
import { ManualDeadline, nextTurn, pause } from './deadline';

const GC_INTERVAL = 60;
const GC_BATCH = 512;
/** Milliseconds between the steps of a sweep behind requests. */
const SWEEP_PAUSE = 50;

type Supervised = Partial<
  Pick<SessionStore, 'read' | 'collect' | 'collectInSteps' | 'ready' | 'close'>
>;

/** Looks after a store: puts a time limit on all work, collects garbage, and closes it last. */
export class StoreRunner {
  readonly #timeouts = new WeakSet<SessionError>();
  #lastCollection = -Infinity;
  #collecting = false;
  #holds = 0;
  #onIdle: (() => void) | undefined;
  #openResponses = 0;
  #onResponsesEnded: (() => void) | undefined;
  #closing: Promise<void> | undefined;
  #closed = false;

  constructor(
    private readonly store: Supervised,
    private readonly timeout: number,
    private oldestLive: () => number,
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

  /**
   * Keeps the store open for a response that is still being sent after its route has returned. It
   * may never end, as with server-sent events, so `close()` waits only `sess_store_timeout` for it.
   */
  holdForResponse(res: EventEmitter): void {
    this.#openResponses++;
    res.once('close', () => {
      if (--this.#openResponses === 0) this.#onResponsesEnded?.();
    });
  }

  /** From now on, neither collects a record that the other would keep. */
  shareExpiryWith(other: StoreRunner): void {
    const [ours, theirs] = [this.oldestLive, other.oldestLive];
    this.oldestLive = other.oldestLive = () => Math.min(ours(), theirs());
  }

  ready(): Promise<void> {
    return this.run(async (deadline) => {
      if (this.store.ready) await this.store.ready(deadline);
      else await this.store.read?.(['0'.repeat(32)], deadline);
    });
  }

  /** Whether the store has only refused a write. One that was silent is not waited for again. */
  async answersDespite(error: SessionError): Promise<boolean> {
    if (this.#timeouts.has(error)) return false;
    return this.ready().then(
      () => true,
      (failure) => hasCode(failure, 'SESSION_CONFIG'),
    );
  }

  /** Deletes expired records in small steps. Behind requests, it takes a small share of the time. */
  async collect(isInBackground = false): Promise<number> {
    if (this.#closed) throw closedError();
    const release = this.#hold();
    let total = 0;
    try {
      for await (const count of this.#steps(this.oldestLive(), isInBackground)) {
        total += count;
        if (isInBackground && this.#closing) break;
      }
      return total;
    } catch (error) {
      throw storeError(error);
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
    this.collect(true)
      .finally(() => (this.#collecting = false))
      .catch((error: unknown) => visit.report(error));
  }

  close(): Promise<void> {
    return (this.#closing ??= this.#drainAndClose());
  }

  async *#steps(before: number, isInBackground: boolean): AsyncGenerator<number> {
    const { store } = this;
    let isFirst = true;
    for await (const count of store.collectInSteps?.(before) ?? []) {
      yield count;
      await (isInBackground && !isFirst ? pause(SWEEP_PAUSE) : nextTurn());
      isFirst = false;
    }
    if (store.collectInSteps) return;
    for (let count = 1; count > 0 && store.collect; yield count) {
      count = await this.run((deadline) => store.collect!(before, GC_BATCH, deadline));
    }
  }

  async #drainAndClose(): Promise<void> {
    await this.#untilIdle();
    if (this.#openResponses > 0) {
      const untilEnded = (): Promise<void> =>
        new Promise((resolve) => (this.#onResponsesEnded = resolve));
      await this.#timed(untilEnded).catch(() => {});
      await this.#untilIdle();
    }
    this.#closed = true;
    // A store that is down at this point has nothing left to lose.
    await this.#timed(async (deadline) => this.store.close?.(deadline)).catch(() => {});
  }

  async #untilIdle(): Promise<void> {
    while (this.#holds > 0) await new Promise<void>((resolve) => (this.#onIdle = resolve));
  }

  #timed<T>(work: (deadline: Deadline) => Promise<T>): Promise<T> {
    return new Promise((resolve, reject) => {
      const release = this.#hold();
      const deadline = new ManualDeadline();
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
