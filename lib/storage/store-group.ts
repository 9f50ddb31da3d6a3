import type { ServerResponse } from 'node:http';
import { outputOf } from '../http/head';
import { isServerSide } from './repository';
import type { Repository, RequestInfo, ServerRepository } from './repository';

/** All the stores that one middleware uses. On the cookie driver there are none, and as a rule one. */
export class StoreGroup {
  readonly #all: ServerRepository[];
  /** The repository that new sessions go to, unless that is the cookie driver's. */
  readonly #main: ServerRepository | undefined;

  constructor(repositories: readonly Repository[]) {
    this.#all = repositories.filter(isServerSide);
    this.#main = this.#all[0] === repositories[0] ? this.#all[0] : undefined;
  }

  /** Makes `close()` wait until the returned function is called. Throws once it has been called. */
  trackRequest(): () => void {
    return this.#all[0]?.runner.trackRequest() ?? doNothing;
  }

  /** Makes `close()` wait for a response that is still being sent. */
  trackResponse(res: ServerResponse): void {
    const output = outputOf(res);
    if (!output.destroyed) this.#all[0]?.runner.trackResponse(output);
  }

  collectIfDue(request: RequestInfo): void {
    this.#main?.collector.collectIfDue(request);
  }

  async ready(): Promise<void> {
    await Promise.all(this.#all.map(({ runner }) => runner.ready()));
  }

  async collect(): Promise<number> {
    let count = 0;
    for (const { collector } of this.#all) count += await collector.collect();
    return count;
  }

  /** The stores close in order, since the first waits for requests that may still need the others. */
  async close(): Promise<void> {
    for (const { runner } of this.#all) await runner.close();
  }
}

function doNothing(): void {}
