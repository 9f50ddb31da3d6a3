import type { Deadline } from '../model/store';

/** Runs tasks that have the same key one after another, within this process. */
export class KeyedQueue {
  /** For each key: resolves when its last task is out of the way. */
  readonly #tails = new Map<string, Promise<void>>();

  /** A task that outlasts its `deadline` no longer holds up those behind it. */
  run<T>(key: string, task: () => Promise<T>, deadline?: Deadline): Promise<T> {
    const ahead = this.#tails.get(key);
    const result = ahead ? ahead.then(task) : task();
    const finished = new Promise<void>((resolve) => {
      const finish = (): void => resolve();
      deadline?.onPass(finish);
      result.then(finish, finish);
    });
    const tail: Promise<void> = finished.then(() => {
      if (this.#tails.get(key) === tail) this.#tails.delete(key);
    });
    this.#tails.set(key, tail);
    return result;
  }
}
