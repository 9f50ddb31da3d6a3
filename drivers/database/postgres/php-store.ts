import type { Settings } from '../../../lib/config/settings';
import { unavailableError } from '../../../lib/model/errors';
import type {
  HeldPhpLock,
  PhpStore,
  ReadOutcome,
  RecordKey,
  WriteOutcome,
} from '../../../lib/model/php-store';
import { readLimit, type Deadline, type SessionRecord } from '../../../lib/model/store';
import { Batcher } from '../../../lib/storage/batcher';
import type { HeldLocks } from '../held-locks';
import type { Replacement } from '../lock-connection';
import { serverClockOffset } from '../server-clock';
import { toBuffer } from '../table';
import { PostgresClient, type Execute, type Parameter } from './client';
import type { SessionRows } from './lock-connection';
import { phpStatements, type PhpStatements } from './php-statements';
import { columnNeeds, nowParameter, SERVER_TIME, toColumnAddress, toPhpTable } from './php-table';
import type { PhpTable } from './php-table';
import { deleteExpired } from './statements';
import { TableChecker, type Table } from './table-checker';

interface InspectedTable extends PhpTable {
  sql: PhpStatements;
}

/**
 * The table of CodeIgniter 3 or 4. As in PHP, `sess_match_ip` alone decides which rows belong to a
 * session, whatever the primary key is. php-statements.ts explains the locks.
 */
export class PhpPostgresStore implements PhpStore {
  readonly #client: PostgresClient;
  readonly #checker: TableChecker;
  readonly #reads = new Batcher(64, (ids: string[], deadline) => this.#select(ids, deadline));
  /** What the `id` column has before a session's ID. */
  readonly #prefix: string;
  /** Undefined until the table has been inspected. */
  #table: InspectedTable | undefined;
  /** Undefined until `sess_lock` needs it. */
  #heldLocks: HeldLocks | undefined;

  constructor(private readonly settings: Settings) {
    this.#client = new PostgresClient(settings);
    this.#prefix = settings.sess_format === 'ci4' ? `${settings.cookieName}:` : '';
    const needs = columnNeeds(settings, this.#prefix.length + settings.sess_id_length!);
    this.#checker = new TableChecker(this.#client, settings, needs);
  }

  async read(key: RecordKey, deadline: Deadline): Promise<ReadOutcome> {
    const record = await this.#read(key, deadline);
    if (record) return record;
    // PHP may store the row and free the lock between our two questions.
    const { rows } = await this.#client.execute(
      this.#table!.sql.isLockFree,
      [this.#lockKey(key)],
      deadline,
    );
    if (rows[0]![0] !== 'true') return 'locked';
    return (await this.#read(key, deadline)) ?? 'missing';
  }

  async insert(record: SessionRecord, deadline: Deadline): Promise<void> {
    const table = this.#table ?? (await this.#inspectTable(deadline));
    const values = [nowParameter(), this.#rowKey(table, record), toBuffer(record.user_data)];
    const { rowCount } = await this.#client.execute(table.sql.insert, values, deadline);
    if (rowCount === 0) throw unavailableError('already has a session with this ID');
  }

  async replace(
    previous: SessionRecord,
    next: SessionRecord,
    deadline: Deadline,
  ): Promise<WriteOutcome> {
    const table = this.#table ?? (await this.#inspectTable(deadline));
    const values = this.#replaceValues(table, { previous, next });
    return this.#writeUnderLock(table.sql.replace, values, deadline);
  }

  async remove(key: RecordKey, deadline: Deadline): Promise<WriteOutcome> {
    const table = this.#table ?? (await this.#inspectTable(deadline));
    return this.#writeUnderLock(
      table.sql.remove,
      [this.#lockKey(key), this.#rowKey(table, key)],
      deadline,
    );
  }

  async lock(key: RecordKey, deadline: Deadline): Promise<HeldPhpLock | 'missing' | 'locked'> {
    const table = this.#table ?? (await this.#inspectTable(deadline));
    return this.#loadHeldLocks(table).lock(key, deadline);
  }

  async touch(key: RecordKey, deadline: Deadline): Promise<void> {
    const table = this.#table ?? (await this.#inspectTable(deadline));
    await this.#client.execute(
      table.sql.touch,
      [nowParameter(), this.#rowKey(table, key)],
      deadline,
    );
  }

  async findById(id: string, deadline: Deadline): Promise<ReadOutcome> {
    return (await this.#reads.add(id, deadline))[0] ?? 'missing';
  }

  async collect(before: number, limit: number, deadline: Deadline): Promise<number> {
    const table = this.#table ?? (await this.#inspectTable(deadline));
    const offset = await this.#clockOffset(table, deadline);
    const rows = {
      idColumn: 'id',
      timeColumn: '"timestamp"',
      cutoff: table.fromUnixTime('$1::bigint'),
    };
    return deleteExpired(this.#client, rows, { before: before + offset, limit }, deadline);
  }

  async ready(deadline: Deadline): Promise<void> {
    const described = await this.#checker.describe(deadline);
    const table = this.#useTable(described);
    this.#checker.requireWritable(described);
    if (this.settings.sess_lock) await this.#loadHeldLocks(table).ready();
  }

  async close(deadline: Deadline): Promise<void> {
    await this.#heldLocks?.close();
    await this.#client.close(deadline);
  }

  #loadHeldLocks(table: InspectedTable): HeldLocks {
    if (this.#heldLocks) return this.#heldLocks;
    const { HeldLocks } = require('../held-locks') as typeof import('../held-locks');
    const { PostgresLockConnection } =
      require('./lock-connection') as typeof import('./lock-connection');
    const rows: SessionRows = {
      table,
      rowKey: (key) => this.#rowKey(table, key),
      recordsIn: (found, keys) => {
        const records = found.map((row) => this.#toRecord(table, row));
        return keys.map((key) => this.#recordAmong(withId(records, key.session_id), key));
      },
      replaceValues: (replacement) => this.#replaceValues(table, replacement),
    };
    this.#heldLocks = new HeldLocks(
      this.settings,
      (onLost) => new PostgresLockConnection(this.settings, this.#client, rows, onLost),
    );
    return this.#heldLocks;
  }

  async #read(key: RecordKey, deadline: Deadline): Promise<SessionRecord | undefined> {
    return this.#recordAmong(await this.#reads.add(key.session_id, deadline), key);
  }

  /** The one that counts, of the records with a key's ID. */
  #recordAmong(records: SessionRecord[], { ip_address }: RecordKey): SessionRecord | undefined {
    if (!this.settings.sess_match_ip) return records[0];
    const table = this.#table!;
    const address = toColumnAddress(table, ip_address);
    const record = records.find((row) => toColumnAddress(table, row.ip_address) === address);
    // PHP's lock is named after the address as the request spells it, and not as `inet` does.
    return record && { ...record, ip_address };
  }

  /** The rows of each ID. */
  async #select(ids: string[], deadline: Deadline): Promise<SessionRecord[][]> {
    const table = this.#table ?? (await this.#inspectTable(deadline));
    const { rows } = await this.#client.execute(
      table.sql.select,
      [ids.map((id) => this.#prefix + id)],
      deadline,
    );
    const records = rows.map((row) => this.#toRecord(table, row));
    return ids.map((id) => withId(records, id));
  }

  #toRecord(table: PhpTable, row: string[]): SessionRecord {
    const [id = '', ip_address = '', lastUse, serverTime, data = ''] = row;
    const offset = table.usesServerClock ? serverClockOffset(Number(serverTime)) : 0;
    return {
      session_id: id.slice(this.#prefix.length),
      ip_address,
      user_agent: '',
      last_activity: Math.floor(Number(lastUse)) - offset,
      user_data: table.decodeData(data),
    };
  }

  #replaceValues(table: PhpTable, { previous, next }: Replacement): Parameter[] {
    return [
      nowParameter(),
      this.#rowKey(table, previous),
      this.#lockKey(previous),
      toBuffer(previous.user_data),
      this.#prefix + next.session_id,
      toBuffer(next.user_data),
    ];
  }

  #writeUnderLock(sql: string, values: Parameter[], deadline: Deadline): Promise<WriteOutcome> {
    const write = async (execute: Execute): Promise<WriteOutcome> => {
      const { rows } = await execute(sql, values);
      return rows[0]![0] as WriteOutcome;
    };
    return this.#client.writeOnce(deadline, write, (outcome) => outcome === 'written');
  }

  async #clockOffset(table: PhpTable, deadline: Deadline): Promise<number> {
    if (!table.usesServerClock) return 0;
    const { rows } = await this.#client.execute(`SELECT ${SERVER_TIME}::text`, [], deadline);
    return serverClockOffset(Number(rows[0]![0]));
  }

  #rowKey(table: PhpTable, { session_id, ip_address }: RecordKey): string[] {
    return [this.#prefix + session_id, toColumnAddress(table, ip_address)];
  }

  #lockKey({ session_id, ip_address }: RecordKey): string[] {
    return [session_id, ip_address];
  }

  async #inspectTable(deadline: Deadline): Promise<InspectedTable> {
    return this.#useTable(await this.#checker.describe(deadline));
  }

  #useTable(described: Table): InspectedTable {
    const { sess_match_ip, sess_max_size } = this.settings;
    const table = toPhpTable(described, this.settings);
    const options = { matchesAddress: sess_match_ip, maxBytes: readLimit(sess_max_size) + 1 };
    this.#table = { ...table, sql: phpStatements(this.#client.table, table, options) };
    return this.#table;
  }
}

function withId(records: SessionRecord[], id: string): SessionRecord[] {
  return records.filter(({ session_id }) => session_id === id);
}
