import type { Deadline } from '../model/store';
import { nextTurn } from './event-loop';
import { ManualDeadline } from './store-runner';

/** Does several jobs in one trip to the store, and gives their results in the same order. */
type RunBatch<Job, Result> = (jobs: Job[], deadline: Deadline) => Promise<Result[]>;

interface Batch<Job, Result> {
  jobs: Job[];
  /** Call when one job's deadline passes. The batch's own passes once all of them have. */
  onJobTimeout: () => void;
  results: Promise<Result[]>;
}

/** Gathers the jobs that are added in one turn of the event loop into one trip to the store. */
export class Batcher<Job, Result> {
  /** The batch that still takes jobs. */
  #open: Batch<Job, Result> | undefined;

  constructor(
    private readonly maxJobs: number,
    private readonly runBatch: RunBatch<Job, Result>,
  ) {}

  add(job: Job, deadline: Deadline): Promise<Result> {
    if (!this.#open || this.#open.jobs.length >= this.maxJobs) this.#open = this.#newBatch();
    const { jobs, onJobTimeout, results } = this.#open;
    const index = jobs.length;
    jobs.push(job);
    deadline.onPass(onJobTimeout);
    return results.then((all) => all[index]!);
  }

  #newBatch(): Batch<Job, Result> {
    const jobs: Job[] = [];
    const deadline = new ManualDeadline();
    const close = (): void => {
      if (this.#open?.jobs === jobs) this.#open = undefined;
    };
    let timeouts = 0;
    const onJobTimeout = (): void => {
      timeouts++;
      if (timeouts < jobs.length) return;
      close();
      deadline.pass();
    };
    const results = nextTurn().then(() => {
      close();
      return this.runBatch(jobs, deadline);
    });
    return { jobs, onJobTimeout, results };
  }
}
