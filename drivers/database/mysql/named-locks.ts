import type { ResultSetHeader } from 'mysql2';
import type { WriteOutcome } from '../../../lib/model/php-store';
import type { Deadline } from '../../../lib/model/store';
import { Batcher } from '../../../lib/storage/batcher';
import { checkDeadline } from '../../../lib/storage/deadline';
import type { MySqlClient, Execute, Parameter } from './client';

interface Write {
  lock: string;
  sql: string;
  values: Parameter[];
  deadline: Deadline;
}

type Outcome = WriteOutcome | { error: unknown };

/** The writes of one batch go one after another, and all their locks are held until the last. */
const MAX_WRITES_PER_BATCH = 8;

/**
 * Runs statements under GET_LOCK, without waiting for it. Testing the lock in the statement itself
 * would not do: PHP could take it, and read the row, before the statement is committed.
 */
export class NamedLocks {
  readonly #writes = new Batcher(MAX_WRITES_PER_BATCH, (writes: Write[], deadline) =>
    this.client.withConnection(deadline, (execute, discard) => this.#run(writes, execute, discard)),
  );

  constructor(private readonly client: MySqlClient) {}

  /** Whether the statement found a row. */
  async write(write: Write): Promise<WriteOutcome> {
    const outcome = await this.#writes.add(write, write.deadline);
    if (typeof outcome === 'object') throw outcome.error;
    return outcome;
  }

  async isFree(lock: string, deadline: Deadline): Promise<boolean> {
    const [row] = await this.client.execute<unknown[][]>(
      'SELECT IS_FREE_LOCK(?)',
      [lock],
      deadline,
    );
    return Number(row?.[0]) === 1;
  }

  /** Rejects only before the first write, so `withConnection()` may safely run it again. */
  async #run(writes: Write[], execute: Execute, discard: () => void): Promise<Outcome[]> {
    const locks = writes.map(({ lock }) => lock);
    const forAll = (call: string): string => locks.map(() => call).join(',');
    try {
      const sql = `SELECT CONCAT(${forAll('IFNULL(GET_LOCK(?,0),0)')})`;
      const taken = String((await execute<unknown[][]>(sql, locks))[0]![0]);
      const outcomes: Outcome[] = [];
      for (const [i, { sql, values, deadline }] of writes.entries()) {
        try {
          checkDeadline(deadline);
          if (taken[i] !== '1') {
            outcomes.push('locked');
            continue;
          }
          const { affectedRows } = await execute<ResultSetHeader>(sql, values);
          outcomes.push(affectedRows > 0 ? 'written' : 'unmatched');
        } catch (error) {
          outcomes.push({ error });
        }
      }
      // Closing the connection frees its locks too.
      if (taken.includes('1'))
        await execute(`DO ${forAll('RELEASE_LOCK(?)')}`, locks).catch(discard);
      return outcomes;
    } catch (error) {
      discard();
      throw error;
    }
  }
}
