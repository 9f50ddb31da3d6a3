import type { Settings } from '../../../lib/config/settings';
import { toPrintableAscii } from '../../../lib/formats/native/format';
import { SessionError } from '../../../lib/model/errors';
import type { Deadline, InsertHints, SessionRecord, SessionStore } from '../../../lib/model/store';
import { Batcher } from '../../../lib/storage/batcher';
import { MIN_WIDTHS, toBuffer } from '../table';
import { PostgresClient } from './client';
import { NOT_TEXT } from './schema';
import { deleteExpired, escapedSql, unescapeBytes } from './statements';
import { isUniqueBy, TableChecker, type Table } from './table-checker';

const MAX_PER_BATCH = 64;
/** A row with more data than this is inserted alone, so that it does not hold up others. */
const MAX_BATCHED_BYTES = 4096;

interface Insert {
  record: SessionRecord;
  deadline: Deadline;
}

/**
 * Sessions in CodeIgniter 2's table. Each write is a single statement. Text travels as bytes in the
 * database's own encoding, which are the bytes that CodeIgniter 2 gets, since it never chooses another.
 */
export class PostgresStore implements SessionStore {
  readonly connectionCharset: string;
  readonly refusesNul = true;
  readonly #client: PostgresClient;
  readonly #checker: TableChecker;
  readonly #sql: ReturnType<typeof statementsFor>;
  readonly #reads = new Batcher(MAX_PER_BATCH, (ids: string[], deadline) =>
    this.#select(ids, deadline),
  );
  readonly #inserts = new Batcher(MAX_PER_BATCH, (inserts: Insert[], deadline) =>
    this.#insertBatch(inserts, deadline),
  );
  #isTableChecked = false;

  constructor(settings: Settings) {
    // The formats know character sets by MySQL's names, where only utf8mb4 is all of UTF-8.
    this.connectionCharset = /^utf-?8$/i.test(settings.charset) ? 'utf8mb4' : settings.charset;
    this.#client = new PostgresClient(settings);
    this.#sql = statementsFor(this.#client.table);
    this.#checker = new TableChecker(this.#client, settings, {
      session_id: { kinds: ['text'], type: 'varchar(40)', width: MIN_WIDTHS.session_id },
      ip_address: { kinds: ['text'], type: 'varchar(45)', width: MIN_WIDTHS.ip_address },
      user_agent: { kinds: ['text'], type: 'varchar(120)', width: MIN_WIDTHS.user_agent },
      last_activity: { kinds: ['number'], type: 'bigint' },
      user_data: { kinds: ['text'], type: 'text', width: settings.sess_max_size },
    });
  }

  async read(ids: readonly string[], deadline: Deadline): Promise<SessionRecord | undefined> {
    if (ids.length === 1) return this.#reads.add(ids[0]!, deadline);
    const records = await this.#select(ids, deadline);
    return records.find(Boolean);
  }

  async insert(
    record: SessionRecord,
    _ttl: number,
    deadline: Deadline,
    hints?: InsertHints,
  ): Promise<void> {
    if (!this.#isTableChecked) await this.#checkTable(deadline);
    // Only random IDs share a statement. Two batches with the same IDs could deadlock.
    if (hints?.isIdRandom && record.user_data.length <= MAX_BATCHED_BYTES) {
      const outcome = await this.#inserts.add({ record, deadline }, deadline);
      if (outcome === 'inserted') return;
    }
    try {
      await this.#insertAll([record], deadline);
    } catch (error) {
      if (!isNotText(error)) throw error;
      // An agent that is not text in the database's encoding is no reason to refuse a visitor.
      const user_agent = toPrintableAscii(record.user_agent);
      await this.#insertAll([{ ...record, user_agent }], deadline).catch(explainNotText);
    }
  }

  replace(
    previous: SessionRecord,
    { session_id, last_activity, user_data }: SessionRecord,
    _ttl: number,
    deadline: Deadline,
  ): Promise<boolean> {
    const values = [
      session_id,
      last_activity,
      toBuffer(user_data),
      previous.session_id,
      toBuffer(previous.user_data),
    ];
    return this.#client.changeIfFound(this.#sql.replace, values, deadline).catch(explainNotText);
  }

  remove(id: string, deadline: Deadline): Promise<boolean> {
    return this.#client.changeIfFound(this.#sql.remove, [id], deadline);
  }

  async collect(before: number, limit: number, deadline: Deadline): Promise<number> {
    if (!this.#isTableChecked) await this.#checkTable(deadline);
    const rows = { idColumn: 'session_id', timeColumn: 'last_activity', cutoff: '$1::bigint' };
    return deleteExpired(this.#client, rows, { before, limit }, deadline);
  }

  async ready(deadline: Deadline): Promise<void> {
    this.#checker.requireWritable(await this.#checkTable(deadline));
  }

  close(deadline: Deadline): Promise<void> {
    return this.#client.close(deadline);
  }

  async #select(
    ids: readonly string[],
    deadline: Deadline,
  ): Promise<(SessionRecord | undefined)[]> {
    if (!this.#isTableChecked) await this.#checkTable(deadline);
    const { rows } = await this.#client.execute(this.#sql.select, [ids], deadline);
    const records = new Map(rows.map((row) => [row[0], toRecord(row)]));
    return ids.map((id) => records.get(id));
  }

  /** A batch may fail over one row, so each row that is not inserted is then tried alone. */
  async #insertBatch(inserts: Insert[], deadline: Deadline): Promise<('inserted' | 'failed')[]> {
    let inTime: Insert[] = [];
    try {
      await this.#client.withConnection(deadline, (execute) => {
        inTime = inserts.filter((insert) => !insert.deadline.passed);
        return execute(this.#sql.insert, toColumns(inTime.map(({ record }) => record)));
      });
    } catch (error) {
      const hadNoConnection = inTime.length === 0;
      if (hadNoConnection) throw error;
      inTime = [];
    }
    return inserts.map((insert) => (inTime.includes(insert) ? 'inserted' : 'failed'));
  }

  async #insertAll(records: SessionRecord[], deadline: Deadline): Promise<void> {
    await this.#client.execute(this.#sql.insert, toColumns(records), deadline);
  }

  async #checkTable(deadline: Deadline): Promise<Table> {
    const table = await this.#checker.describe(deadline);
    if (!isUniqueBy(table, ['session_id'])) {
      throw new SessionError(
        'SESSION_TABLE',
        `The session table has no unique key on session_id. Run: ALTER TABLE ${this.#client.table} ADD UNIQUE (session_id);`,
      );
    }
    this.#isTableChecked = true;
    return table;
  }
}

function statementsFor(table: string): Record<'select' | 'insert' | 'replace' | 'remove', string> {
  const bytesOf = (column: string): string =>
    `convert_to(coalesce(${column},''),getdatabaseencoding())`;
  const textOf = (bytes: string): string => `convert_from(${bytes},getdatabaseencoding())`;
  const [agent, data] = [bytesOf('user_agent'), bytesOf('user_data')];
  return {
    select:
      "SELECT session_id::text,coalesce(ip_address,'')::text,coalesce(last_activity,0)::text," +
      `${escapedSql(agent)},${escapedSql(data)} FROM ${table} WHERE session_id=ANY($1)`,
    insert:
      `INSERT INTO ${table} (session_id,ip_address,last_activity,user_agent,user_data) ` +
      `SELECT id,address,activity,${textOf('agent')},${textOf('data')} ` +
      'FROM unnest($1::text[],$2::text[],$3::bigint[],$4::bytea[],$5::bytea[]) given(id,address,activity,agent,data) ' +
      'ON CONFLICT (session_id) DO NOTHING',
    replace:
      `UPDATE ${table} SET session_id=$1::text,last_activity=$2::bigint,user_data=${textOf('$3')} ` +
      `WHERE session_id=$4 AND ${data}=$5`,
    remove: `DELETE FROM ${table} WHERE session_id=$1`,
  };
}

/** The values for the INSERT: one array for each column. */
function toColumns(records: SessionRecord[]): (string | number | Buffer)[][] {
  return [
    records.map((record) => record.session_id),
    records.map((record) => record.ip_address),
    records.map((record) => record.last_activity),
    records.map((record) => toBuffer(record.user_agent)),
    records.map((record) => toBuffer(record.user_data)),
  ];
}

function toRecord([
  session_id = '',
  ip_address = '',
  time,
  agent = '',
  data = '',
]: string[]): SessionRecord {
  const [user_agent, user_data] = [unescapeBytes(agent), unescapeBytes(data)];
  return { session_id, ip_address, user_agent, last_activity: Number(time), user_data };
}

function isNotText(error: unknown): boolean {
  return (error as { code?: string }).code === NOT_TEXT;
}

function explainNotText(error: unknown): never {
  if (!isNotText(error)) throw error;
  throw new SessionError(
    'SESSION_TABLE',
    "The column user_data cannot hold this session's text, which is not valid in the database's " +
      "encoding. Check that the charset setting is PHP's, and encode any binary item.",
  );
}
