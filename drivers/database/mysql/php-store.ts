import { createHash } from 'node:crypto';
import type { Settings } from '../../../lib/config/settings';
import { SessionError } from '../../../lib/model/errors';
import {
  readLimit,
  type PhpStore,
  type ReadOutcome,
  type RecordKey,
  type WriteOutcome,
} from '../../../lib/model/php-store';
import { unixNow } from '../../../lib/model/state';
import type { Deadline, SessionRecord } from '../../../lib/model/store';
import { Batcher } from '../../../lib/storage/batcher';
import { tableOf } from '../table';
import { MySqlClient, type Parameter } from './client';
import { ColumnChecker } from './column-checker';
import { NamedLocks } from './named-locks';
import { toBuffer, deleteExpired, inList, padToPowerOfTwo, splitRow } from './statements';
import { quoteName, tableError } from './schema';

type Statements = Record<'select' | 'insert' | 'update' | 'rename' | 'delete' | 'touch', string>;

/** The table of CodeIgniter 3 or 4. They differ in the prefix of an ID, and the type of a time. */
export class PhpMySqlStore implements PhpStore {
  readonly #client: MySqlClient;
  readonly #checker: ColumnChecker;
  readonly #locks: NamedLocks;
  readonly #reads = new Batcher(64, (ids: string[], deadline) => this.#select(ids, deadline));
  readonly #table: string;
  readonly #prefix: string;
  /** SQL for a parameter in Unix seconds, and for the column in the same. */
  readonly #time: { given: string; stored: string };
  /** Undefined until the table has been checked. */
  #sql: Statements | undefined;

  constructor(private readonly settings: Settings) {
    const isCi4 = settings.sess_format === 'ci4';
    this.#table = tableOf(settings);
    this.#client = new MySqlClient(settings);
    this.#checker = new ColumnChecker(this.#client, this.#table, [
      'id',
      'ip_address',
      'timestamp',
      'data',
    ]);
    this.#locks = new NamedLocks(this.#client);
    this.#prefix = isCi4 ? `${settings.cookieName}:` : '';
    this.#time = isCi4
      ? { given: 'FROM_UNIXTIME(?)', stored: 'UNIX_TIMESTAMP(timestamp)' }
      : { given: '?', stored: 'timestamp+0' };
  }

  async read(key: RecordKey, deadline: Deadline): Promise<ReadOutcome> {
    const record = await this.#read(key, deadline);
    if (record) return record;
    // PHP may store the row and free the lock between our two questions.
    if (!(await this.#locks.isFree(this.#lockName(key), deadline))) return 'locked';
    return (await this.#read(key, deadline)) ?? 'missing';
  }

  async insert(
    { session_id, ip_address, user_data }: SessionRecord,
    deadline: Deadline,
  ): Promise<void> {
    const { insert } = this.#sql ?? (await this.#checkTable(deadline));
    const id = this.#prefix + session_id;
    await this.#checker.requireStorable({ id, ip_address, data: user_data }, deadline);
    await this.#client.execute(insert, [id, ip_address, unixNow(), toBuffer(user_data)], deadline);
  }

  async replace(
    previous: SessionRecord,
    next: SessionRecord,
    deadline: Deadline,
  ): Promise<WriteOutcome> {
    const { update, rename } = this.#sql ?? (await this.#checkTable(deadline));
    const id = this.#prefix + next.session_id;
    await this.#checker.requireStorable({ id, data: next.user_data }, deadline);
    const changesId = next.session_id !== previous.session_id;
    const values = [
      unixNow(),
      toBuffer(next.user_data),
      ...this.#keyValues(previous),
      toBuffer(previous.user_data),
    ];
    return this.#locks.write({
      lock: this.#lockName(previous),
      sql: changesId ? rename : update,
      values: changesId ? [id, ...values] : values,
      deadline,
    });
  }

  async remove(key: RecordKey, deadline: Deadline): Promise<WriteOutcome> {
    const sql = (this.#sql ?? (await this.#checkTable(deadline))).delete;
    return this.#locks.write({
      lock: this.#lockName(key),
      sql,
      values: this.#keyValues(key),
      deadline,
    });
  }

  async touch(key: RecordKey, deadline: Deadline): Promise<void> {
    const { touch } = this.#sql ?? (await this.#checkTable(deadline));
    await this.#client.execute(touch, [unixNow(), ...this.#keyValues(key)], deadline);
  }

  async findById(id: string, deadline: Deadline): Promise<ReadOutcome> {
    return (await this.#reads.add(id, deadline))[0] ?? 'missing';
  }

  async collect(before: number, limit: number, deadline: Deadline): Promise<number> {
    if (!this.#sql) await this.#checkTable(deadline);
    const { given, stored } = this.#time;
    const expiry = {
      table: quoteName(this.#table),
      idColumn: 'id',
      indexed: `timestamp<${given}`,
      unindexed: `${stored}<?`,
    };
    return deleteExpired(this.#client, expiry, { before, limit }, deadline);
  }

  async ready(deadline: Deadline): Promise<void> {
    const { sess_id_length, sess_max_size } = this.settings;
    await this.#checkTable(deadline);
    await this.#checker.requireRoom(
      { id: this.#prefix.length + sess_id_length!, data: sess_max_size },
      deadline,
    );
  }

  close(deadline: Deadline): Promise<void> {
    return this.#client.close(deadline);
  }

  async #read(
    { session_id, ip_address }: RecordKey,
    deadline: Deadline,
  ): Promise<SessionRecord | undefined> {
    const rows = await this.#reads.add(session_id, deadline);
    return rows.find((row) => !this.settings.sess_match_ip || row.ip_address === ip_address);
  }

  async #select(ids: string[], deadline: Deadline): Promise<SessionRecord[][]> {
    const { select } = this.#sql ?? (await this.#checkTable(deadline));
    const values = padToPowerOfTwo(ids.map((id) => this.#prefix + id));
    const rows = await this.#client.execute<[Buffer][]>(
      `${select} ${inList(values)}`,
      values,
      deadline,
    );
    const records = rows.map((row): SessionRecord => {
      const [id = '', time = '', ip_address = '', user_data = ''] = splitRow(row, 4);
      return {
        session_id: id.slice(this.#prefix.length),
        ip_address,
        user_agent: '',
        last_activity: parseInt(time),
        user_data,
      };
    });
    // The column's collation ignores case, and an ID does not.
    return ids.map((id) => records.filter(({ session_id }) => session_id === id));
  }

  #keyValues({ session_id, ip_address }: RecordKey): Parameter[] {
    return this.settings.sess_match_ip
      ? [this.#prefix + session_id, ip_address]
      : [this.#prefix + session_id];
  }

  #lockName({ session_id, ip_address }: RecordKey): string {
    const name = this.settings.sess_match_ip ? `${session_id}_${ip_address}` : session_id;
    return createHash('md5').update(name).digest('hex');
  }

  /** Checks the table against the settings, and makes the statements that suit its columns. */
  async #checkTable(deadline: Deadline): Promise<Statements> {
    const { sess_format, sess_match_ip, sess_max_size } = this.settings;
    const columns = await this.#checker.describe(deadline);
    const version = columns.get('timestamp')!.type.includes('int') ? 3 : 4;
    if (sess_format !== `ci${version}`) {
      throw tableError(
        this.#table,
        `is that of CodeIgniter ${version}, by its timestamp column, and so goes with sess_format 'ci${version}'`,
      );
    }
    const isKeyedByAddress = columns.get('ip_address')!.isInPrimaryKey;
    if (columns.get('id')!.isInPrimaryKey && isKeyedByAddress !== sess_match_ip) {
      throw new SessionError(
        'SESSION_TABLE',
        `sess_match_ip is ${sess_match_ip}, but the primary key of ${quoteName(this.#table)} ` +
          `${isKeyedByAddress ? 'has' : 'lacks'} ip_address. Set it as PHP has it, or run: ALTER TABLE ` +
          `${quoteName(this.#table)} DROP PRIMARY KEY, ADD PRIMARY KEY (id${sess_match_ip ? ', ip_address' : ''}).`,
      );
    }

    // Some sites have made data a text column, whose bytes depend on PHP's connection.
    const isText = columns.get('data')!.charset !== 'binary';
    const given = isText ? this.#client.textParameter : 'CAST(? AS BINARY)';
    const data = isText ? this.#client.bytesOf("IFNULL(data,'')") : "IFNULL(data,'')";
    const [table, time] = [quoteName(this.#table), this.#time];
    const where = `WHERE id=?${sess_match_ip ? ' AND ip_address=?' : ''}`;
    const set = `timestamp=${time.given},data=${given} ${where} AND ${data}=CAST(? AS BINARY)`;
    // The ID and address are converted, since a column in utf16 or utf32 does not hold ASCII as ASCII.
    const id = this.#client.bytesOf('id');
    const address = this.#client.bytesOf("IFNULL(ip_address,'')");
    const row = `CONCAT_WS(0x00,${id},IFNULL(${time.stored},0),${address},LEFT(${data},${readLimit(sess_max_size) + 1}))`;
    this.#sql = {
      select: `SELECT ${row} r FROM ${table} WHERE id`,
      insert: `INSERT INTO ${table} (id,ip_address,timestamp,data) VALUES (?,?,${time.given},${given})`,
      update: `UPDATE ${table} SET ${set}`,
      rename: `UPDATE ${table} SET id=?,${set}`,
      delete: `DELETE FROM ${table} ${where}`,
      touch: `UPDATE ${table} SET timestamp=${time.given} ${where}`,
    };
    return this.#sql;
  }
}
