import { isIdleSince } from '../../lib/config/connection-options';
import { unavailableError } from '../../lib/model/errors';
import type { Deadline } from '../../lib/model/store';
import { checkDeadline } from '../../lib/storage/store-runner';

/*
 * A NAT or load balancer may forget any idle connection, and reset it at its next use. So work on
 * the database goes like this:
 * 1. Take a connection from the pool. Before a write whose result matters, test the connection with
 *    `SELECT 1` if it has been idle.
 * 2. Run the work. If the connection turns out to be lost, close it.
 * 3. Take and test connections until one answers, and run the work on that one.
 *
 * What must stay true:
 * - The work runs at most twice, and no statement starts after its deadline.
 * - The first try may have been saved although its answer was lost. So the work must be safe to
 *   repeat, and `writeOnce()` never reports "not written" from a second try.
 * - The connections of an app's own pool keep their settings.
 */

/** Work on one connection. If it calls `discard`, that is closed afterwards, which frees its locks. */
export type Work<Execute, T> = (execute: Execute, discard: () => void) => Promise<T>;

export type ConnectCallback<Connection> = (
  failure: Error | undefined,
  connection?: Connection,
) => void;

/** A pool cannot take back a request for a connection, so a long outage would pile them up. */
const MAX_ABANDONED = 1000;

/** The base of each database's client. `Execute` is that client's function for one statement. */
export abstract class PooledClient<Connection extends { release(): void }, Execute> {
  /** When each connection last answered, by `Date.now()`. The subclass notes it. */
  protected readonly lastAnswers = new WeakMap<Connection, number>();
  /** Requests for a connection that are still in the pool's queue after their deadline. */
  #abandoned = 0;

  /** The most connections that the pool can have. */
  protected abstract get capacity(): number;

  /** Takes a connection from the pool. */
  protected abstract connect(callback: ConnectCallback<Connection>): void;

  /** Runs `work`, and then gives the connection back to the pool or closes it. */
  protected abstract runAndRelease<T>(
    connection: Connection,
    deadline: Deadline,
    work: Work<Execute, T>,
  ): Promise<T>;

  /** Runs a statement that does nothing, to see whether the connection is alive. */
  protected abstract test(execute: Execute): Promise<unknown>;

  /** Whether an error means that the connection is gone, as opposed to a refusal by the server. */
  protected abstract isLost(error: unknown): boolean;

  /** Runs `work` on one connection, and once more on another if that connection is lost. */
  async withConnection<T>(
    deadline: Deadline,
    work: Work<Execute, T>,
    { testsIfIdle = false } = {},
  ): Promise<T> {
    let tries = 0;
    for (let lost = 0; ; lost++) {
      const connection = await this.#acquire(deadline);
      const needsTest = lost > 0 || (testsIfIdle && isIdleSince(this.lastAnswers.get(connection)));
      try {
        return await this.runAndRelease(connection, deadline, async (execute, discard) => {
          if (needsTest) await this.test(execute);
          tries++;
          return work(execute, discard);
        });
      } catch (error) {
        // Every connection in the pool may be dead, but the one after those is new.
        const mayRetry = tries < 2 && lost < this.capacity;
        if (!mayRetry || !this.isLost(error)) throw error;
      }
    }
  }

  /**
   * Runs a compare-and-set or a DELETE. If a second try writes nothing, the first may have been
   * saved. This then rejects, because the caller would otherwise apply its changes a second time.
   */
  writeOnce<T>(
    deadline: Deadline,
    write: Work<Execute, T>,
    isWritten: (outcome: T) => boolean,
  ): Promise<T> {
    let tries = 0;
    const work: Work<Execute, T> = async (execute, discard) => {
      tries++;
      const outcome = await write(execute, discard);
      if (tries === 1 || isWritten(outcome)) return outcome;
      throw unavailableError('lost its connection during a write, which may have been saved');
    };
    return this.withConnection(deadline, work, { testsIfIdle: true });
  }

  #acquire(deadline: Deadline): Promise<Connection> {
    return new Promise((resolve, reject) => {
      if (this.#abandoned >= MAX_ABANDONED) throw unavailableError('has no free connection');
      let isWaiting = true;
      checkDeadline(deadline);
      deadline.onPass(() => {
        if (isWaiting) this.#abandoned++;
      });
      this.connect((failure, connection) => {
        isWaiting = false;
        if (deadline.passed) this.#abandoned--;
        if (failure) return reject(failure);
        if (!deadline.passed) return resolve(connection!);
        connection!.release();
        reject(unavailableError('took too long'));
      });
    });
  }
}
