import { storeError } from '../model/errors';
import { unixNow } from '../model/state';
import type { SessionStore } from '../model/store';
import { nextTurn, pause } from './event-loop';
import type { RequestInfo } from './request-info';
import type { StoreRunner } from './store-runner';

const SECONDS_BETWEEN_RUNS = 60;
const RECORDS_PER_CALL = 512;
/** Milliseconds between the steps of `collectInSteps()`, when requests are being served. */
const BACKGROUND_PAUSE = 50;

type Mode = 'foreground' | 'background';

/** Garbage collection: deletes a store's expired records, a few at a time. */
export class Collector {
  #lastRun = -Infinity;
  #isRunning = false;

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

  /** Deletes all expired records, and resolves to how many. */
  async collect(mode: Mode = 'foreground'): Promise<number> {
    const release = this.runner.keepOpen();
    let total = 0;
    try {
      for await (const count of this.#steps(this.oldestLive(), mode)) {
        total += count;
        if (mode === 'background' && this.runner.isClosing) break;
      }
      return total;
    } catch (error) {
      throw storeError(error);
    } finally {
      release();
    }
  }

  /** Requests start a collection, so that an idle process needs no timer. They do not wait for it. */
  collectIfDue(request: RequestInfo): void {
    const now = unixNow();
    if (this.#isRunning || Math.abs(now - this.#lastRun) < SECONDS_BETWEEN_RUNS) return;
    this.#lastRun = now;
    this.#isRunning = true;
    this.collect('background')
      .finally(() => (this.#isRunning = false))
      .catch((error: unknown) => request.reportError(error));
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
