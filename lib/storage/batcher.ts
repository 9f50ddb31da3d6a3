import type { Deadline } from '../model/store';
import { ManualDeadline, nextTurn } from './deadline';

/** Gives one result for each job, in their order. */
type Run<Job, Result> = (jobs: Job[], deadline: Deadline) => Promise<Result[]>;

interface Batch<Job, Result> {
  jobs: Job[];
  /** Passes when the last of its requests has run out of time. */
  deadline: ManualDeadline;
  countLate: () => void;
  results: Promise<Result[]>;
}

/** Jobs that are asked for in one turn of the event loop share one trip to the store. */
export class Batcher<Job, Result> {
  #open: Batch<Job, Result> | undefined;

  constructor(
    private readonly most: number,
    private readonly run: Run<Job, Result>,
  ) {}

  add(job: Job, deadline: Deadline): Promise<Result> {
    const batch = this.#open && this.#open.jobs.length < this.most ? this.#open : this.#start();
    const index = batch.jobs.push(job) - 1;
    deadline.onPass(batch.countLate);
    return batch.results.then((results) => results[index]!);
  }

  #start(): Batch<Job, Result> {
    const jobs: Job[] = [];
    const deadline = new ManualDeadline();
    const shut = (): void => {
      if (this.#open?.jobs === jobs) this.#open = undefined;
    };
    let late = 0;
    const countLate = (): void => {
      if (++late < jobs.length) return;
      shut();
      deadline.pass();
    };
    const results = nextTurn().then(() => {
      shut();
      return this.run(jobs, deadline);
    });
    return (this.#open = { jobs, deadline, countLate, results });
  }
}
