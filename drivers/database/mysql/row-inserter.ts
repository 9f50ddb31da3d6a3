import type { Deadline, SessionRecord } from '../../../lib/model/store';
import { Batcher } from '../../../lib/storage/batcher';
import { toBuffer } from '../table';
import type { MySqlClient, Parameter } from './client';

/** The most rows in one INSERT. The server keeps a prepared statement for each number of rows. */
const MAX_ROWS = 16;
/** A row with more data than this goes alone, since a statement must fit max_allowed_packet. */
const MAX_BATCHED_BYTES = 4096;

interface Job {
  values: Parameter[];
  deadline: Deadline;
}

type Outcome = 'inserted' | 'failed';

/** Adds rows to the table of the native and ci2 formats. */
export class RowInserter {
  readonly #batcher = new Batcher(MAX_ROWS, (jobs: Job[], deadline) =>
    this.#insertBatch(jobs, deadline),
  );
  /** SQL for one row, for two, and so on. */
  readonly #sql: string[];
  readonly #overwrite: string;

  constructor(
    private readonly client: MySqlClient,
    table: string,
  ) {
    const text = client.textParameter;
    const row = `(?,?,${text},?,${text})`;
    const first = `INSERT INTO ${table} (session_id,ip_address,user_agent,last_activity,user_data) VALUES ${row}`;
    this.#sql = Array.from({ length: MAX_ROWS }, (_, more) => first + `,${row}`.repeat(more));
    this.#overwrite = `${first} ON DUPLICATE KEY UPDATE user_data=${text}`;
  }

  /** Inserts one row, and rejects if its ID is taken. */
  async insertOne(record: SessionRecord, deadline: Deadline): Promise<void> {
    await this.client.execute(this.#sql[0]!, valuesOf(record), deadline);
  }

  /** Inserts a row whose ID nobody else knows. Small rows that come together share a statement. */
  async insertWithRandomId(record: SessionRecord, deadline: Deadline): Promise<void> {
    const values = valuesOf(record);
    const isSmall = record.user_data.length <= MAX_BATCHED_BYTES;
    if (isSmall) {
      const outcome = await this.#batcher.add({ values, deadline }, deadline);
      if (outcome === 'inserted') return;
    }
    // A batch may have failed over another row, so this one is tried alone. It may be there
    // already, since MyISAM keeps the rows before the one that failed.
    const data = values.at(-1)!;
    await this.client.execute(this.#overwrite, [...values, data], deadline);
  }

  /** Gives an outcome for each job. It rejects, for all of them, only if it gets no connection. */
  #insertBatch(jobs: Job[], deadline: Deadline): Promise<Outcome[]> {
    return this.client.withConnection(deadline, async (execute) => {
      const inTime = jobs.filter((job) => !job.deadline.passed);
      const values = ([] as Parameter[]).concat(...inTime.map((job) => job.values));
      try {
        await execute(this.#sql[inTime.length - 1]!, values);
      } catch {
        return jobs.map(() => 'failed');
      }
      return jobs.map((job) => (inTime.includes(job) ? 'inserted' : 'failed'));
    });
  }
}

function valuesOf(record: SessionRecord): Parameter[] {
  const { session_id, ip_address, user_agent, last_activity, user_data } = record;
  return [session_id, ip_address, toBuffer(user_agent), last_activity, toBuffer(user_data)];
}
