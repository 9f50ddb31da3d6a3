import { createHash } from 'node:crypto';
import type { Settings } from '../../lib/config/settings';
import { SessionError } from '../../lib/model/errors';
import {
  readLimit,
  type PhpStore,
  type ReadOutcome,
  type RecordKey,
  type WriteOutcome,
} from '../../lib/model/php-store';
import { unixNow } from '../../lib/model/state';
import type { Deadline, SessionRecord } from '../../lib/model/store';
import { Batcher } from '../../lib/storage/batcher';
import { Connections, type Parameter } from './connections';
import { ColumnChecker } from './column-checker';
import { NamedLocks } from './named-locks';
import { bytes, deleteExpired, inList, padded, splitRow } from './statements';
import { quoteName, tableOf, unfitTable } from './table';

type Statements = Record<'select' | 'insert' | 'update' | 'move' | 'delete' | 'touch', string>;

/** The table of CodeIgniter 3 or 4. They differ in the prefix of an ID, and the type of a time. */
export class PhpMySqlStore implements PhpStore {
  readonly #connections: Connections;
  readonly #fit: ColumnChecker;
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
    this.#connections = new Connections(settings);
    this.#fit = new ColumnChecker(this.#connections, this.#table, [
      'id',
      'ip_address',
      'timestamp',
      'data',
    ]);
    this.#locks = new NamedLocks(this.#connections);
    this.#prefix = isCi4 ? `${settings.cookieName}:` : '';
    this.#time = isCi4
      ? { given: 'FROM_UNIXTIME(?)', stored: 'UNIX_TIMESTAMP(timestamp)' }
      : { given: '?', stored: 'timestamp+0' };
  }

  async read(name: RecordKey, deadline: Deadline): Promise<ReadOutcome> {
    const record = await this.#read(name, deadline);
    if (record) return record;
    // PHP may store the row and free the lock between our two questions.
    if (!(await this.#locks.isFree(this.#lockOf(name), deadline))) return 'locked';
    return (await this.#read(name, deadline)) ?? 'missing';
  }

  async insert(
    { session_id, ip_address, user_data }: SessionRecord,
    deadline: Deadline,
  ): Promise<void> {
    const { insert } = this.#sql ?? (await this.#check(deadline));
    const id = this.#prefix + session_id;
    await this.#fit.requireAll({ id, ip_address, data: user_data }, deadline);
    await this.#connections.execute(
      insert,
      [id, ip_address, unixNow(), bytes(user_data)],
      deadline,
    );
  }

  async replace(
    previous: SessionRecord,
    next: SessionRecord,
    deadline: Deadline,
  ): Promise<WriteOutcome> {
    const { update, move } = this.#sql ?? (await this.#check(deadline));
    const id = this.#prefix + next.session_id;
    await this.#fit.requireAll({ id, data: next.user_data }, deadline);
    const moves = next.session_id !== previous.session_id;
    const values = [
      unixNow(),
      bytes(next.user_data),
      ...this.#where(previous),
      bytes(previous.user_data),
    ];
    return this.#locks.write({
      lock: this.#lockOf(previous),
      sql: moves ? move : update,
      values: moves ? [id, ...values] : values,
      deadline,
    });
  }

  async remove(name: RecordKey, deadline: Deadline): Promise<WriteOutcome> {
    const sql = (this.#sql ?? (await this.#check(deadline))).delete;
    return this.#locks.write({
      lock: this.#lockOf(name),
      sql,
      values: this.#where(name),
      deadline,
    });
  }

  async touch(name: RecordKey, deadline: Deadline): Promise<void> {
    const { touch } = this.#sql ?? (await this.#check(deadline));
    await this.#connections.execute(touch, [unixNow(), ...this.#where(name)], deadline);
  }

  async findById(id: string, deadline: Deadline): Promise<ReadOutcome> {
    return (await this.#reads.add(id, deadline))[0] ?? 'missing';
  }

  async collect(before: number, limit: number, deadline: Deadline): Promise<number> {
    if (!this.#sql) await this.#check(deadline);
    const { given, stored } = this.#time;
    const expiry = {
      table: quoteName(this.#table),
      id: 'id',
      indexed: `timestamp<${given}`,
      unindexed: `${stored}<?`,
    };
    return deleteExpired(this.#connections, expiry, [before, limit], deadline);
  }

  async ready(deadline: Deadline): Promise<void> {
    const { sess_id_length, sess_max_size } = this.settings;
    await this.#check(deadline);
    await this.#fit.requireRoom(
      { id: this.#prefix.length + sess_id_length!, data: sess_max_size },
      deadline,
    );
  }

  close(deadline: Deadline): Promise<void> {
    return this.#connections.close(deadline);
  }

  async #read(
    { session_id, ip_address }: RecordKey,
    deadline: Deadline,
  ): Promise<SessionRecord | undefined> {
    const rows = await this.#reads.add(session_id, deadline);
    return rows.find((row) => !this.settings.sess_match_ip || row.ip_address === ip_address);
  }

  async #select(ids: string[], deadline: Deadline): Promise<SessionRecord[][]> {
    const { select } = this.#sql ?? (await this.#check(deadline));
    const values = padded(ids.map((id) => this.#prefix + id));
    const rows = await this.#connections.execute<[Buffer][]>(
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

  #where({ session_id, ip_address }: RecordKey): Parameter[] {
    return this.settings.sess_match_ip
      ? [this.#prefix + session_id, ip_address]
      : [this.#prefix + session_id];
  }

  #lockOf({ session_id, ip_address }: RecordKey): string {
    const name = this.settings.sess_match_ip ? `${session_id}_${ip_address}` : session_id;
    return createHash('md5').update(name).digest('hex');
  }

  /** Checks the table against the settings, and makes the statements that suit its columns. */
  async #check(deadline: Deadline): Promise<Statements> {
    const { sess_format, sess_match_ip, sess_max_size } = this.settings;
    const columns = await this.#fit.describe(deadline);
    const version = columns.get('timestamp')!.type.includes('int') ? 3 : 4;
    if (sess_format !== `ci${version}`) {
      throw unfitTable(
        this.#table,
        `is that of CodeIgniter ${version}, by its timestamp column, and so goes with sess_format 'ci${version}'`,
      );
    }
    const isKeyedByAddress = columns.get('ip_address')!.isInKey;
    if (columns.get('id')!.isInKey && isKeyedByAddress !== sess_match_ip) {
      throw new SessionError(
        'SESSION_TABLE',
        `sess_match_ip is ${sess_match_ip}, but the primary key of ${quoteName(this.#table)} ` +
          `${isKeyedByAddress ? 'has' : 'lacks'} ip_address. Set it as PHP has it, or run: ALTER TABLE ` +
          `${quoteName(this.#table)} DROP PRIMARY KEY, ADD PRIMARY KEY (id${sess_match_ip ? ', ip_address' : ''}).`,
      );
    }

    // Some sites have made data a text column, whose bytes depend on PHP's connection.
    const isText = columns.get('data')!.charset !== 'binary';
    const given = isText ? this.#connections.textParameter : 'CAST(? AS BINARY)';
    const data = isText ? this.#connections.bytesOf("IFNULL(data,'')") : "IFNULL(data,'')";
    const [table, time] = [quoteName(this.#table), this.#time];
    const where = `WHERE id=?${sess_match_ip ? ' AND ip_address=?' : ''}`;
    const set = `timestamp=${time.given},data=${given} ${where} AND ${data}=CAST(? AS BINARY)`;
    // These two are converted, since a column in utf16 or utf32 does not hold ASCII as ASCII.
    const id = this.#connections.bytesOf('id');
    const address = this.#connections.bytesOf("IFNULL(ip_address,'')");
    const row = `CONCAT_WS(0x00,${id},IFNULL(${time.stored},0),${address},LEFT(${data},${readLimit(sess_max_size) + 1}))`;
    return (this.#sql = {
      select: `SELECT ${row} r FROM ${table} WHERE id`,
      insert: `INSERT INTO ${table} (id,ip_address,timestamp,data) VALUES (?,?,${time.given},${given})`,
      update: `UPDATE ${table} SET ${set}`,
      move: `UPDATE ${table} SET id=?,${set}`,
      delete: `DELETE FROM ${table} ${where}`,
      touch: `UPDATE ${table} SET timestamp=${time.given} ${where}`,
    });
  }
}
