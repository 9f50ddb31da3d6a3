import type { Deadline, SessionRecord } from '../../../lib/model/store';
import { Batcher } from '../../../lib/storage/batcher';
import type { MySqlClient, Parameter } from './client';
import { toBuffer } from './statements';

/** The server keeps a prepared statement for each number of rows. */
const MAX_ROWS = 16;
/** Bytes of items. A statement has to fit max_allowed_packet. */
const MAX_BATCHED_BYTES = 4096;

interface Job {
  values: Parameter[];
  deadline: Deadline;
}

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

  /** Fails if the ID is taken. */
  async insertOne(record: SessionRecord, deadline: Deadline): Promise<void> {
    await this.client.execute(this.#sql[0]!, valuesOf(record), deadline);
  }

  /** For a random ID. Small rows from one turn of the event loop share a statement. */
  async insertWithRandomId(record: SessionRecord, deadline: Deadline): Promise<void> {
    const values = valuesOf(record);
    const isSmall = record.user_data.length <= MAX_BATCHED_BYTES;
    if (isSmall && (await this.#batcher.add({ values, deadline }, deadline))) return;
    // One row must not fail for another's sake. MyISAM keeps those before the one that failed.
    await this.client.execute(this.#overwrite, [...values, values.at(-1)!], deadline);
  }

  /** For each job, whether it is done. A failure to connect is everyone's. */
  #insertBatch(jobs: Job[], deadline: Deadline): Promise<boolean[]> {
    return this.client.withConnection(deadline, async (execute) => {
      const timely = jobs.filter((job) => !job.deadline.passed);
      const values = ([] as Parameter[]).concat(...timely.map((job) => job.values));
      const isDone = await execute(this.#sql[timely.length - 1]!, values).then(
        Boolean,
        () => false,
      );
      return jobs.map((job) => isDone && timely.includes(job));
    });
  }
}

function valuesOf(record: SessionRecord): Parameter[] {
  const { session_id, ip_address, user_agent, last_activity, user_data } = record;
  return [session_id, ip_address, toBuffer(user_agent), last_activity, toBuffer(user_data)];
}
