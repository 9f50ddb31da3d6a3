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

/**
 * Runs the jobs that have the same key in batches, one batch at a time. A job joins the batch that is
 * waiting for its turn, so each batch starts after all its jobs were added.
 */
export class KeyedBatcher<Job, Result> {
  readonly #queue = new KeyedQueue();
  readonly #waiting = new Map<string, { jobs: Job[]; result: Promise<Result> }>();

  constructor(private readonly runBatch: (key: string, jobs: Job[]) => Promise<Result>) {}

  /** Resolves to the result of the whole batch. */
  add(key: string, job: Job): Promise<Result> {
    const waiting = this.#waiting.get(key);
    if (waiting) {
      waiting.jobs.push(job);
      return waiting.result;
    }
    const jobs = [job];
    let hasStarted = false;
    const result = this.#queue.run(key, () => {
      hasStarted = true;
      this.#waiting.delete(key);
      return this.runBatch(key, jobs);
    });
    if (!hasStarted) this.#waiting.set(key, { jobs, result });
    return result;
  }
}
