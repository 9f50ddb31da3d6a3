import type { EventEmitter } from 'node:events';
import { clearTimeout, setTimeout } from 'node:timers';
import { lockTimeoutError } from '../model/errors';
import { pause } from '../storage/event-loop';

// The bounds of the pause between two tries of a lock, in milliseconds.
const LONGEST_PAUSE = 50;
const SHORTEST_PAUSE = 2;

/** What a wait rejects with when its browser has gone away. It is not an error of the app's. */
export const BROWSER_LEFT = new Error('The browser went away while it waited for its session.');

/**
 * The requests of one process that want the same session. Only the first in a line asks the store
 * for the lock, so the others cost nothing while they wait.
 */
export class Lines {
  readonly #lines = new Map<string, Set<() => void>>();

  /** `turn` is undefined if nobody is ahead. Call `leave()` in the end, whether or not it has come. */
  join(key: string): { turn: Promise<void> | undefined; leave: () => void } {
    const line = this.#lines.get(key) ?? new Set();
    this.#lines.set(key, line);
    let start = (): void => {};
    const turn = line.size > 0 ? new Promise<void>((resolve) => (start = resolve)) : undefined;
    line.add(start);
    const leave = (): void => {
      if (!line.delete(start)) return;
      const [first] = line;
      if (first) first();
      else this.#lines.delete(key);
    };
    return { turn, leave };
  }
}

/** One request's wait for a lock. It ends at `sess_lock_timeout`, or when the browser goes away. */
export class Wait {
  readonly #start = performance.now();

  /** `output` is the response, or under HTTP/2 its stream. */
  constructor(
    private readonly timeoutSeconds: number,
    private readonly output: EventEmitter & { destroyed: boolean },
  ) {}

  /** Rejects as soon as the wait is over, if that is before `work` is done. */
  async during<T>(work: Promise<T>, { endsIfBrowserLeaves = true } = {}): Promise<T> {
    let fail: (error: Error) => void;
    const failure = new Promise<never>((_, reject) => (fail = reject));
    const onClose = (): void => fail(BROWSER_LEFT);
    const onTimeout = (): void => fail(lockTimeoutError(this.timeoutSeconds));
    const timer = setTimeout(onTimeout, Math.max(0, this.#timeLeft()));
    if (endsIfBrowserLeaves && this.output.destroyed) onClose();
    else if (endsIfBrowserLeaves) this.output.once('close', onClose);
    try {
      return await Promise.race([failure, work]);
    } finally {
      clearTimeout(timer);
      this.output.off('close', onClose);
    }
  }

  /** The pause between two tries. It grows with the wait, so that a slow holder causes little load. */
  async pause(): Promise<void> {
    const waited = performance.now() - this.#start;
    const longest = Math.min(Math.max(waited / 20, SHORTEST_PAUSE), LONGEST_PAUSE);
    await pause(longest * (0.5 + Math.random() / 2));
    if (this.output.destroyed) throw BROWSER_LEFT;
    if (this.#timeLeft() <= 0) throw lockTimeoutError(this.timeoutSeconds);
  }

  /**
   * Throws if the browser has gone away, and the request has waited for longer than one pause. A page
   * that calls `sendBeacon()` may close at once, and its request should still be served.
   */
  requireBrowser(): void {
    const hasWaited = performance.now() - this.#start > LONGEST_PAUSE;
    if (hasWaited && this.output.destroyed) throw BROWSER_LEFT;
  }

  #timeLeft(): number {
    return this.#start + this.timeoutSeconds * 1000 - performance.now();
  }
}
