import type { ResultSetHeader } from 'mysql2';
import type { WriteOutcome } from '../../../lib/model/php-store';
import type { Deadline } from '../../../lib/model/store';
import { Batcher } from '../../../lib/storage/batcher';
import { checkDeadline } from '../../../lib/storage/store-runner';
import type { Execute, MySqlClient, Parameter } from './client';

/*
 * CodeIgniter locks a session with MySQL's GET_LOCK(). A batch of our writes uses one connection:
 * 1. Try to take the lock of each write, without waiting.
 * 2. Run each write whose lock was taken. The others have the outcome 'locked'.
 * 3. Release the locks.
 *
 * What must stay true:
 * - A write is committed before its lock is released. Testing the lock within the write would not
 *   do: PHP could take it, and read the row, before the commit.
 * - No connection goes back to the pool with a lock. If in doubt it is closed, which frees them.
 * - A batch rejects only before its first write, so the client may safely run it again.
 */

export interface Statement {
  sql: string;
  values: Parameter[];
  /** A statement to run under the same lock, if the first has found a row. */
  afterwards?: Statement | undefined;
}

interface Write extends Statement {
  lock: string;
  deadline: Deadline;
}

type Outcome = WriteOutcome | { error: unknown };

/** The writes of one batch go one after another, and all their locks are held until the last. */
const MAX_WRITES_PER_BATCH = 8;

/** Runs statements under the locks that PHP uses, and never waits for one. */
export class NamedLocks {
  readonly #writes = new Batcher(MAX_WRITES_PER_BATCH, (writes: Write[], deadline) =>
    this.client.withConnection(deadline, (execute, discard) => runBatch(writes, execute, discard)),
  );

  constructor(private readonly client: MySqlClient) {}

  /** Runs a statement under its lock. The outcome is 'unmatched' if it found no row. */
  async write(write: Write): Promise<WriteOutcome> {
    const outcome = await this.#writes.add(write, write.deadline);
    if (typeof outcome === 'object') throw outcome.error;
    return outcome;
  }

  async isFree(lock: string, deadline: Deadline): Promise<boolean> {
    const sql = 'SELECT IS_FREE_LOCK(?)';
    const [row] = await this.client.execute<unknown[][]>(sql, [lock], deadline);
    return Number(row?.[0]) === 1;
  }
}

async function runBatch(
  writes: Write[],
  execute: Execute,
  discard: () => void,
): Promise<Outcome[]> {
  const locks = writes.map(({ lock }) => lock);
  try {
    const isTaken = await takeLocks(locks, execute);
    const outcomes: Outcome[] = [];
    for (const [i, write] of writes.entries()) {
      const outcome = await runWrite(write, isTaken[i]!, execute);
      outcomes.push(outcome);
    }
    if (isTaken.includes(true)) await releaseLocks(locks, execute).catch(discard);
    return outcomes;
  } catch (error) {
    discard();
    throw error;
  }
}

/** Says for each lock whether this connection now has it. */
export async function takeLocks(locks: string[], execute: Execute): Promise<boolean[]> {
  const calls = locks.map(() => 'IFNULL(GET_LOCK(?,0),0)');
  const [row] = await execute<unknown[][]>(`SELECT CONCAT(${calls.join(',')})`, locks);
  const digits = String(row![0]);
  return locks.map((_, i) => digits[i] === '1');
}

export async function releaseLocks(locks: string[], execute: Execute): Promise<void> {
  const calls = locks.map(() => 'RELEASE_LOCK(?)');
  await execute(`DO ${calls.join(',')}`, locks);
}

/** An error is an outcome here, so that one write does not fail the others. */
async function runWrite(write: Write, hasLock: boolean, execute: Execute): Promise<Outcome> {
  try {
    checkDeadline(write.deadline);
    if (!hasLock) return 'locked';
    return await runStatements(write, execute);
  } catch (error) {
    return { error };
  }
}

/** Runs a write, and what comes after it, on a connection that has its lock. */
export async function runStatements(
  { sql, values, afterwards }: Statement,
  execute: Execute,
): Promise<WriteOutcome> {
  const { affectedRows } = await execute<ResultSetHeader>(sql, values);
  if (affectedRows === 0) return 'unmatched';
  if (afterwards) await execute(afterwards.sql, afterwards.values);
  return 'written';
}
