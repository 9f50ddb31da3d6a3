import { createHash } from 'node:crypto';
import type { ResultSetHeader } from 'mysql2';
import type { Settings } from '../../../lib/config/settings';
import { unavailableError } from '../../../lib/model/errors';
import type {
  HeldPhpLock,
  PhpStore,
  ReadOutcome,
  RecordKey,
  WriteOutcome,
} from '../../../lib/model/php-store';
import { unixNow } from '../../../lib/model/state';
import { readLimit, type Deadline, type SessionRecord } from '../../../lib/model/store';
import { Batcher } from '../../../lib/storage/batcher';
import type { HeldLocks } from '../held-locks';
import type { Replacement } from '../lock-connection';
import { tableOf, toBuffer } from '../table';
import { MySqlClient, type Execute, type Parameter } from './client';
import { ColumnChecker } from './column-checker';
import type { SessionRows } from './lock-connection';
import { NamedLocks, type Statement } from './named-locks';
import { inspectPhpTable, type PhpTable } from './php-table';
import { quoteName } from './schema';
import { deleteExpired, inList, padToPowerOfTwo, splitRow } from './statements';
import { clockOffset, nowParameters, nowSql, type TimeColumn } from './time-column';

const COLUMNS = ['id', 'ip_address', 'timestamp', 'data'];

/**
 * The table of CodeIgniter 3 or 4. As in PHP, `sess_match_ip` alone decides which rows belong to a
 * session, whatever the primary key is. If there are several, the first is read and all are deleted.
 */
export class PhpMySqlStore implements PhpStore {
  readonly #client: MySqlClient;
  readonly #checker: ColumnChecker;
  readonly #locks: NamedLocks;
  readonly #reads = new Batcher(64, (ids: string[], deadline) => this.#select(ids, deadline));
  readonly #quotedName: string;
  /** What the `id` column has before a session's ID. */
  readonly #prefix: string;
  /** The condition for one session's rows. It takes `#keyValues()`. */
  readonly #isSession: string;
  /** SQL for the bytes that PHP gets when it reads `data`. */
  readonly #data: string;
  /** Undefined until the table has been inspected. */
  #table: PhpTable | undefined;
  /** Undefined until `sess_lock` needs it. */
  #heldLocks: HeldLocks | undefined;

  constructor(private readonly settings: Settings) {
    this.#quotedName = quoteName(tableOf(settings));
    this.#client = new MySqlClient(settings);
    this.#checker = new ColumnChecker(this.#client, tableOf(settings), COLUMNS);
    this.#locks = new NamedLocks(this.#client);
    this.#prefix = settings.sess_format === 'ci4' ? `${settings.cookieName}:` : '';
    this.#isSession = settings.sess_match_ip ? 'id=? AND ip_address=?' : 'id=?';
    this.#data = this.#client.bytesOfColumn('data');
  }

  async read(key: RecordKey, deadline: Deadline): Promise<ReadOutcome> {
    const record = await this.#read(key, deadline);
    if (record) return record;
    // PHP may store the row and free the lock between our two questions.
    if (!(await this.#locks.isFree(this.#lockName(key), deadline))) return 'locked';
    return (await this.#read(key, deadline)) ?? 'missing';
  }

  async insert(record: SessionRecord, deadline: Deadline): Promise<void> {
    const { time, allowsDuplicates } = this.#table ?? (await this.#inspectTable(deadline));
    const { ip_address, user_data: data } = record;
    const id = this.#prefix + record.session_id;
    await this.#checker.requireReadableByPhp(data, '', deadline);
    await this.#checker.requireStorable({ id, ip_address, data }, deadline);

    const insert = `INSERT INTO ${this.#quotedName} (id,ip_address,timestamp,data)`;
    const row = `?,?,${nowSql(time)},${this.#checker.parameterFor('data')}`;
    const values = [id, ip_address, ...nowParameters(time), toBuffer(data)];
    if (!allowsDuplicates) {
      await this.#client.execute(`${insert} VALUES (${row})`, values, deadline);
      return;
    }
    // The primary key would let in a second row, which could hide the first.
    const isFree = `NOT EXISTS (SELECT 1 FROM ${this.#quotedName} WHERE ${this.#isSession})`;
    const sql = `${insert} SELECT ${row} FROM DUAL WHERE ${isFree}`;
    values.push(...this.#keyValues(record));
    const result = await this.#client.execute<ResultSetHeader>(sql, values, deadline);
    if (result.affectedRows === 0) throw unavailableError('already has a session with this ID');
  }

  async replace(
    previous: SessionRecord,
    next: SessionRecord,
    deadline: Deadline,
  ): Promise<WriteOutcome> {
    await this.#requireStorable({ previous, next }, deadline);
    const statement = this.#replacement({ previous, next });
    return this.#locks.write({ lock: this.#lockName(previous), ...statement, deadline });
  }

  async remove(key: RecordKey, deadline: Deadline): Promise<WriteOutcome> {
    if (!this.#table) await this.#inspectTable(deadline);
    return this.#locks.write({ lock: this.#lockName(key), ...this.#deletion(key), deadline });
  }

  async lock(key: RecordKey, deadline: Deadline): Promise<HeldPhpLock | 'missing' | 'locked'> {
    if (!this.#table) await this.#inspectTable(deadline);
    const held = await this.#loadHeldLocks().lock(key, deadline);
    if (typeof held === 'string') return held;
    return {
      ...held,
      replace: async (previous, next, later) => {
        await this.#requireStorable({ previous, next }, later);
        return held.replace(previous, next, later);
      },
    };
  }

  async touch(key: RecordKey, deadline: Deadline): Promise<void> {
    const { time } = this.#table ?? (await this.#inspectTable(deadline));
    const sql = `UPDATE ${this.#quotedName} SET timestamp=${nowSql(time)} WHERE ${this.#isSession}`;
    await this.#client.execute(sql, [...nowParameters(time), ...this.#keyValues(key)], deadline);
  }

  async findById(id: string, deadline: Deadline): Promise<ReadOutcome> {
    return (await this.#reads.add(id, deadline))[0] ?? 'missing';
  }

  async collect(before: number, limit: number, deadline: Deadline): Promise<number> {
    const { time } = this.#table ?? (await this.#inspectTable(deadline));
    const offset = await this.#clockOffset(time, deadline);
    const rows = {
      table: this.#quotedName,
      idColumn: 'id',
      mayBeExpired: `timestamp<${time.fromUnixTime('?')}`,
      isExpired: `${time.asUnixTime}<?`,
    };
    return deleteExpired(this.#client, rows, { before: before + offset, limit }, deadline);
  }

  async ready(deadline: Deadline): Promise<void> {
    const { sess_id_length, sess_max_size } = this.settings;
    await this.#inspectTable(deadline);
    await this.#checker.requireRoom(
      { id: this.#prefix.length + sess_id_length!, data: sess_max_size },
      deadline,
    );
    if (this.settings.sess_lock) await this.#loadHeldLocks().ready();
  }

  async close(deadline: Deadline): Promise<void> {
    await this.#heldLocks?.close();
    await this.#client.close(deadline);
  }

  /** Call it only once the table has been inspected. */
  #loadHeldLocks(): HeldLocks {
    if (this.#heldLocks) return this.#heldLocks;
    const { HeldLocks } = require('../held-locks') as typeof import('../held-locks');
    const { MySqlLockConnection } =
      require('./lock-connection') as typeof import('./lock-connection');
    const rows: SessionRows = {
      allowsDuplicates: this.#table!.allowsDuplicates,
      lockName: (key) => this.#lockName(key),
      read: async (keys, execute) => {
        const found = await this.#selectOn(
          execute,
          keys.map(({ session_id }) => session_id),
        );
        return keys.map((key, i) => this.#recordAmong(found[i]!, key));
      },
      replacement: (replacement) => this.#replacement(replacement),
      replacements: (replacements) => this.#replacements(replacements),
      deletion: (key) => this.#deletion(key),
    };
    this.#heldLocks = new HeldLocks(
      this.settings,
      (onLost) => new MySqlLockConnection(this.settings, this.#client, rows, onLost),
    );
    return this.#heldLocks;
  }

  async #read(key: RecordKey, deadline: Deadline): Promise<SessionRecord | undefined> {
    return this.#recordAmong(await this.#reads.add(key.session_id, deadline), key);
  }

  #recordAmong(rows: SessionRecord[], { ip_address }: RecordKey): SessionRecord | undefined {
    return rows.find((row) => !this.settings.sess_match_ip || row.ip_address === ip_address);
  }

  async #select(ids: string[], deadline: Deadline): Promise<SessionRecord[][]> {
    if (!this.#table) await this.#inspectTable(deadline);
    return this.#selectOn((sql, values) => this.#client.execute(sql, values, deadline), ids);
  }

  /** The rows of each ID. */
  async #selectOn(execute: Execute, ids: string[]): Promise<SessionRecord[][]> {
    const { time } = this.#table!;
    const fields = [
      // The ID and address are converted, since a column in utf16 does not hold ASCII as ASCII.
      this.#client.bytesOf('id'),
      this.#client.bytesOf("IFNULL(ip_address,'')"),
      `IFNULL(${time.asUnixTime},'lost')`,
      'UNIX_TIMESTAMP()',
      `LEFT(${this.#data},${readLimit(this.settings.sess_max_size) + 1})`,
    ];
    const values = padToPowerOfTwo(ids.map((id) => this.#prefix + id));
    const sql = `SELECT CONCAT_WS(0x00,${fields.join(',')}) r FROM ${this.#quotedName} WHERE id ${inList(values)}`;
    const rows = await execute<[Buffer][]>(sql, values);
    const records = rows.map((row) => this.#toRecord(splitRow(row, fields.length), time));
    // The column's collation ignores case, and an ID does not.
    return ids.map((id) => records.filter(({ session_id }) => session_id === id));
  }

  #toRecord(fields: string[], time: TimeColumn): SessionRecord {
    const [id = '', ip_address = '', lastUse = '', serverTime, user_data = ''] = fields;
    const offset = clockOffset(time, Number(serverTime));
    const last_activity = lastUse === 'lost' ? unixNow() : parseInt(lastUse) - offset;
    const session_id = id.slice(this.#prefix.length);
    return { session_id, ip_address, user_agent: '', last_activity, user_data };
  }

  async #clockOffset(time: TimeColumn, deadline: Deadline): Promise<number> {
    if (!time.usesServerClock) return 0;
    const [row] = await this.#client.execute<unknown[][]>('SELECT UNIX_TIMESTAMP()', [], deadline);
    return clockOffset(time, Number(row![0]));
  }

  async #requireStorable({ previous, next }: Replacement, deadline: Deadline): Promise<void> {
    if (!this.#table) await this.#inspectTable(deadline);
    const id = this.#prefix + next.session_id;
    await this.#checker.requireReadableByPhp(next.user_data, previous.user_data, deadline);
    await this.#checker.requireStorable({ id, data: next.user_data }, deadline);
  }

  #replacement({ previous, next }: Replacement): Statement {
    const { time, allowsDuplicates } = this.#table!;
    const changesId = next.session_id !== previous.session_id;
    const assignments = [`timestamp=${nowSql(time)}`, `data=${this.#checker.parameterFor('data')}`];
    const values: Parameter[] = [...nowParameters(time), toBuffer(next.user_data)];
    if (changesId) {
      assignments.push('id=?');
      values.push(this.#prefix + next.session_id);
    }
    const unchanged = this.#isUnchanged(previous);
    return {
      sql: `UPDATE ${this.#quotedName} SET ${assignments.join(',')} WHERE ${unchanged.sql}`,
      values: [...values, ...unchanged.values],
      // A second row, with other data, would keep the old ID alive.
      afterwards: changesId && allowsDuplicates ? this.#deletion(previous) : undefined,
    };
  }

  #replacements(replacements: Replacement[]): Statement {
    const { time } = this.#table!;
    const choice = `WHEN ${this.#isSession} THEN ${this.#checker.parameterFor('data')} `;
    const data = `CASE ${choice.repeat(replacements.length)}END`;
    const conditions = replacements.map(({ previous }) => this.#isUnchanged(previous));
    const isAny = conditions.map(({ sql }) => `(${sql})`).join(' OR ');
    return {
      sql: `UPDATE ${this.#quotedName} SET timestamp=${nowSql(time)},data=${data} WHERE ${isAny}`,
      values: [
        ...nowParameters(time),
        ...replacements.flatMap(({ previous, next }) => [
          ...this.#keyValues(previous),
          toBuffer(next.user_data),
        ]),
        ...conditions.flatMap(({ values }) => values),
      ],
    };
  }

  /** The condition for a session's row, if it still has this record's data. */
  #isUnchanged(record: SessionRecord): Statement {
    const sql = `${this.#isSession} AND ${this.#data}=CAST(? AS BINARY)`;
    return { sql, values: [...this.#keyValues(record), toBuffer(record.user_data)] };
  }

  #deletion(key: RecordKey): Statement {
    const sql = `DELETE FROM ${this.#quotedName} WHERE ${this.#isSession}`;
    return { sql, values: this.#keyValues(key) };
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

  async #inspectTable(deadline: Deadline): Promise<PhpTable> {
    const columns = await this.#checker.describe(deadline);
    this.#table = await inspectPhpTable(this.#client, this.settings, columns, deadline);
    this.#client.runsInUtc = this.#table.time.needsUtc;
    return this.#table;
  }
}
