import type { Settings } from '../../../lib/config/settings';
import { toPrintableAscii } from '../../../lib/formats/native/format';
import type { Deadline, InsertHints, SessionRecord, SessionStore } from '../../../lib/model/store';
import { Batcher } from '../../../lib/storage/batcher';
import { MIN_WIDTHS, tableOf, toBuffer } from '../table';
import { MySqlClient } from './client';
import { ColumnChecker } from './column-checker';
import { RowInserter } from './row-inserter';
import { quoteName } from './schema';
import { deleteExpired, inList, padToPowerOfTwo, splitRow } from './statements';

/**
 * Sessions in CodeIgniter's table. Each write is a single statement, so MyISAM does as well as
 * InnoDB. Text travels as bytes, which the server reads in the character set of PHP's connection.
 */
export class MySqlStore implements SessionStore {
  readonly connectionCharset: string | undefined;
  readonly #client: MySqlClient;
  readonly #checker: ColumnChecker;
  readonly #inserter: RowInserter;
  readonly #reads = new Batcher(64, (ids: string[], deadline) => this.#select(ids, deadline));
  readonly #table: string;
  readonly #sql: Record<'select' | 'ifUnchanged', string>;

  constructor(private readonly settings: Settings) {
    const client = new MySqlClient(settings);
    this.#client = client;
    this.connectionCharset = client.namedCharset;
    this.#checker = new ColumnChecker(client, tableOf(settings), [
      ...Object.keys(MIN_WIDTHS),
      'last_activity',
      'user_data',
    ]);
    const table = quoteName(tableOf(settings));
    this.#table = table;
    this.#inserter = new RowInserter(client, table);
    // Even the ID and address are converted, since a column in utf16 or utf32 does not hold ASCII as ASCII.
    const id = client.bytesOf('session_id');
    const address = client.bytesOf("IFNULL(ip_address,'')");
    const agent = client.bytesOf("IFNULL(user_agent,'')");
    const data = client.bytesOfColumn('user_data');
    // mysql2 spends time on each column of a result, so the row comes as one.
    const row = `CONCAT_WS(0x00,${id},last_activity,${address},${agent},${data})`;
    // The column's collation ignores case and trailing spaces, so compare bytes.
    const ifUnchanged = `WHERE session_id=? AND ${data}=CAST(? AS BINARY)`;
    this.#sql = { select: `SELECT ${row} r FROM ${table} WHERE session_id`, ifUnchanged };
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
    const row = await this.#toStorable(record, deadline);
    if (hints?.isIdRandom) await this.#inserter.insertWithRandomId(row, deadline);
    else await this.#inserter.insertOne(row, deadline);
  }

  async replace(
    previous: SessionRecord,
    { session_id, last_activity, user_data }: SessionRecord,
    _ttl: number,
    deadline: Deadline,
  ): Promise<boolean> {
    const checker = this.#checker;
    if (!checker.isKnownToFit('user_data', user_data))
      await checker.requireStorable({ user_data }, deadline);
    const rotates = session_id !== previous.session_id || last_activity !== previous.last_activity;
    const values = rotates
      ? [session_id, last_activity, toBuffer(user_data)]
      : [toBuffer(user_data)];
    const setData = `user_data=${checker.parameterFor('user_data')}`;
    // An UPDATE is slower if it sets an indexed column, even to the value that it has.
    const assignments = rotates ? `session_id=?,last_activity=?,${setData}` : setData;
    return this.#client.changeIfFound(
      `UPDATE ${this.#table} SET ${assignments} ${this.#sql.ifUnchanged}`,
      [...values, previous.session_id, toBuffer(previous.user_data)],
      deadline,
    );
  }

  remove(id: string, deadline: Deadline): Promise<boolean> {
    const sql = `DELETE FROM ${this.#table} WHERE session_id=?`;
    return this.#client.changeIfFound(sql, [id], deadline);
  }

  collect(before: number, limit: number, deadline: Deadline): Promise<number> {
    const expiry = {
      table: this.#table,
      idColumn: 'session_id',
      mayBeExpired: 'last_activity<?',
      isExpired: 'last_activity+0<?',
    };
    return deleteExpired(this.#client, expiry, { before, limit }, deadline);
  }

  ready(deadline: Deadline): Promise<void> {
    return this.#checker.requireRoom(
      { ...MIN_WIDTHS, user_data: this.settings.sess_max_size },
      deadline,
    );
  }

  close(deadline: Deadline): Promise<void> {
    return this.#client.close(deadline);
  }

  /** The record as the table can store it. Throws if more than its user agent would be lost. */
  async #toStorable(record: SessionRecord, deadline: Deadline): Promise<SessionRecord> {
    const checker = this.#checker;
    // An agent that the column's character set lacks is no reason to refuse a visitor.
    const isAgentKept =
      checker.isKnownToFit('user_agent', record.user_agent) ||
      (await checker.canStore('user_agent', record.user_agent, deadline));
    const user_agent = isAgentKept ? record.user_agent : toPrintableAscii(record.user_agent);
    const { session_id, ip_address, user_data } = record;
    await checker.requireStorable({ session_id, ip_address, user_agent, user_data }, deadline);
    return isAgentKept ? record : { ...record, user_agent };
  }

  async #select(
    ids: readonly string[],
    deadline: Deadline,
  ): Promise<(SessionRecord | undefined)[]> {
    const values = padToPowerOfTwo(ids);
    const sql = `${this.#sql.select} ${inList(values)}`;
    const rows = await this.#client.execute<[Buffer][]>(sql, values, deadline);
    const records = new Map(rows.map(toRecord).map((record) => [record.session_id, record]));
    return ids.map((id) => records.get(id));
  }
}

function toRecord(row: [Buffer]): SessionRecord {
  const [session_id = '', time, ip_address = '', user_agent = '', user_data = ''] = splitRow(
    row,
    5,
  );
  return { session_id, last_activity: Number(time), ip_address, user_agent, user_data };
}
