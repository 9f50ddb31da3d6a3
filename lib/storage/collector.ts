import { storeError } from '../model/errors';
import { unixNow } from '../model/state';
import type { SessionStore } from '../model/store';
import { nextTurn, pause } from './event-loop';
import type { StoreRunner } from './store-runner';

const SECONDS_BETWEEN_RUNS = 60;
const RECORDS_PER_CALL = 512;
/** Milliseconds between the steps of `collectInSteps()`, when requests are being served. */
const BACKGROUND_PAUSE = 50;

type Mode = 'foreground' | 'background';

/** Garbage collection: deletes a store's expired records, a few at a time. */
export class Collector {
  #lastRun = -Infinity;
  /** The collection that a request has started, while it runs. `done` never rejects. */
  #background: { done: Promise<unknown>; stop: () => void } | undefined;

  constructor(
    private readonly store: Pick<SessionStore, 'collect' | 'collectInSteps'>,
    private readonly runner: StoreRunner,
    /** Gives the `last_activity` below which a record has expired. */
    private oldestLive: () => number,
  ) {}

  /** For two collectors that may work on one table: neither deletes what the other would keep. */
  shareExpiryWith(other: Collector): void {
    const [ours, theirs] = [this.oldestLive, other.oldestLive];
    const earlier = (): number => Math.min(ours(), theirs());
    this.oldestLive = earlier;
    other.oldestLive = earlier;
  }

  /**
   * Deletes all expired records, and resolves to how many. It takes over from a collection in the
   * background, which would otherwise do the same work, and hold rows that this one must skip.
   */
  async collect(): Promise<number> {
    const release = this.runner.keepOpen();
    try {
      this.#background?.stop();
      await this.#background?.done;
      return await this.#run('foreground', () => false);
    } finally {
      release();
    }
  }

  /** Requests start a collection, so that an idle process needs no timer. They do not wait for it. */
  collectIfDue(request: { reportError(error: unknown): void }): void {
    const now = unixNow();
    if (this.#background || Math.abs(now - this.#lastRun) < SECONDS_BETWEEN_RUNS) return;
    this.#lastRun = now;
    let isStopped = false;
    const done = this.#run('background', () => isStopped || this.runner.isClosing)
      .finally(() => (this.#background = undefined))
      .catch((error: unknown) => request.reportError(error));
    this.#background = { done, stop: () => (isStopped = true) };
  }

  async #run(mode: Mode, shouldStop: () => boolean): Promise<number> {
    const release = this.runner.keepOpen();
    let total = 0;
    try {
      for await (const count of this.#steps(this.oldestLive(), mode)) {
        total += count;
        if (shouldStop()) break;
      }
      return total;
    } catch (error) {
      throw storeError(error);
    } finally {
      release();
    }
  }

  /** Yields how many records each step has deleted. */
  async *#steps(before: number, mode: Mode): AsyncGenerator<number> {
    const { store } = this;
    // No record can be that old. This is so where expiry is left to PHP.
    if (before === -Infinity) return;
    if (store.collectInSteps) {
      let isFirst = true;
      for await (const count of store.collectInSteps(before)) {
        yield count;
        await (mode === 'background' && !isFirst ? pause(BACKGROUND_PAUSE) : nextTurn());
        isFirst = false;
      }
    } else if (store.collect) {
      let count: number;
      do {
        count = await this.runner.run((deadline) =>
          store.collect!(before, RECORDS_PER_CALL, deadline),
        );
        yield count;
      } while (count > 0);
    }
  }
}
