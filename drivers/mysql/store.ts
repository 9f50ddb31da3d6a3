import type { ResultSetHeader } from 'mysql2';
import type { Settings } from '../../lib/config/settings';
import { SessionError } from '../../lib/errors';
import { printable } from '../../lib/formats/format';
import type { Deadline, SessionRecord, SessionStore } from '../../lib/store/contract';
import { Connections, type Parameter } from './connections';
import { narrowColumn, parseColumns, quoteName, unfitTable, WIDTHS } from './table';
import type { Columns, TextColumn } from './table';

type Row = [
  id: unknown,
  address: unknown,
  agent: Buffer,
  lastActivity: unknown,
  data: Buffer | null,
];

const TEXT_COLUMNS = ['session_id', 'ip_address', 'user_agent', 'user_data'] as const;

/**
 * Sessions in CodeIgniter's table. Each write is a single statement, so MyISAM does as well as
 * InnoDB. Text travels as bytes, which the server reads in the character set of PHP's connection.
 */
export class MySqlStore implements SessionStore {
  readonly connectionCharset: string | undefined;
  readonly #connections: Connections;
  readonly #settings: Settings;
  readonly #table: string;
  readonly #charset: string;
  readonly #sql: Record<'select' | 'selectOne' | 'insert' | 'update', string>;
  #columns: Columns | undefined;

  constructor(settings: Settings) {
    this.#connections = new Connections(settings);
    this.#settings = settings;
    const named = (this.connectionCharset = this.#connections.charset);
    const charset = (this.#charset = !named || named.startsWith('utf8') ? 'utf8mb4' : named);
    const table = (this.#table = quoteName(settings.sess_table_name));
    const bytesOf = (column: string): string =>
      `CAST(CONVERT(${column} USING ${charset}) AS BINARY)`;
    const text = `CONVERT(CAST(? AS BINARY) USING ${charset})`;
    const select = `SELECT session_id, ip_address, ${bytesOf('user_agent')} AS a, last_activity, ${bytesOf('user_data')} AS d FROM ${table} WHERE session_id`;
    this.#sql = {
      select,
      selectOne: `${select} = ?`,
      insert: `INSERT INTO ${table} (session_id, ip_address, user_agent, last_activity, user_data) VALUES (?, ?, ${text}, ?, ${text})`,
      // The column's collation ignores case and trailing spaces, so compare bytes.
      update: `UPDATE ${table} SET session_id = ?, last_activity = ?, user_data = ${text} WHERE session_id = ? AND ${bytesOf("COALESCE(user_data, '')")} = CAST(? AS BINARY)`,
    };
  }

  async read(ids: readonly string[], deadline: Deadline): Promise<SessionRecord | undefined> {
    const [list, values] = ids.length === 1 ? ['', ids as string[]] : inList(ids);
    const sql = list ? `${this.#sql.select} ${list}` : this.#sql.selectOne;
    const [row] = await this.#execute<Row[]>(sql, values, deadline);
    if (!row || !ids.includes(String(row[0]))) return undefined;
    return {
      session_id: String(row[0]),
      ip_address: String(row[1]),
      user_agent: row[2]?.toString('latin1') ?? '',
      last_activity: Number(row[3]),
      user_data: row[4]?.toString('latin1') ?? '',
    };
  }

  async insert(record: SessionRecord, _ttl: number, deadline: Deadline): Promise<void> {
    const { session_id, ip_address, last_activity, user_data } = record;
    // An agent that the column cannot hold is no reason to refuse a visitor. The cookie has it.
    const isAgentKept = (await this.#storedSize('user_agent', record.user_agent, deadline)) >= 0;
    const user_agent = isAgentKept ? record.user_agent : printable(record.user_agent);
    for (const name of TEXT_COLUMNS) {
      await this.#checkFit(name, name === 'user_agent' ? user_agent : record[name], deadline);
    }
    const values = [session_id, ip_address, bytes(user_agent), last_activity, bytes(user_data)];
    await this.#execute(this.#sql.insert, values, deadline);
  }

  async replace(
    previous: SessionRecord,
    { session_id, last_activity, user_data }: SessionRecord,
    _ttl: number,
    deadline: Deadline,
  ): Promise<boolean> {
    await this.#checkFit('user_data', user_data, deadline);
    const values = [session_id, last_activity, bytes(user_data)];
    values.push(previous.session_id, bytes(previous.user_data));
    return (await this.#count(this.#sql.update, values, deadline)) > 0;
  }

  async remove(id: string, deadline: Deadline): Promise<boolean> {
    const sql = `DELETE FROM ${this.#table} WHERE session_id = ?`;
    return (await this.#count(sql, [id], deadline)) > 0;
  }

  /** Deleting by a range of the index would lock gaps in it, which live requests write into. */
  async collect(before: number, limit: number, deadline: Deadline): Promise<number> {
    const oldest = `SELECT session_id FROM ${this.#table} WHERE last_activity < ? LIMIT ${limit}`;
    const rows = await this.#execute<unknown[][]>(oldest, [before], deadline);
    if (rows.length === 0) return 0;
    const [list, ids] = inList(rows.map(([id]) => String(id)));
    // The + 0 keeps the optimizer off that index.
    const sql = `DELETE FROM ${this.#table} WHERE session_id ${list} AND last_activity + 0 < ?`;
    return this.#count(sql, [...ids, before], deadline);
  }

  async ready(deadline: Deadline): Promise<void> {
    const { sess_table_name, sess_max_size } = this.#settings;
    const columns = await this.#describe(deadline);
    for (const name of TEXT_COLUMNS) {
      const needed = name === 'user_data' ? sess_max_size : WIDTHS[name];
      const { size } = columns[name];
      if (size < needed) throw narrowColumn(sess_table_name, name, size, needed);
    }
  }

  close(deadline: Deadline): Promise<void> {
    return this.#connections.close(deadline);
  }

  /** Outside strict mode the server cuts or garbles what does not fit, and calls that a success. */
  async #checkFit(name: TextColumn, value: string, deadline: Deadline): Promise<void> {
    const size = await this.#storedSize(name, value, deadline);
    if (size >= 0 && size <= this.#columns![name].size) return;
    // The table may have been altered since we looked.
    const column = (await this.#describe(deadline))[name];
    const needed = await this.#storedSize(name, value, deadline);
    if (needed > column.size) {
      throw narrowColumn(this.#settings.sess_table_name, name, column.size, needed);
    }
    if (needed >= 0) return;
    throw new SessionError(
      'SESSION_TABLE',
      `The ${column.charset} column ${name} cannot hold this session's text. Give the database ` +
        `setting the charset that PHP connects with, or run: ALTER TABLE ${this.#table} ` +
        'CONVERT TO CHARACTER SET utf8mb4.',
    );
  }

  /** The room that a value takes in a column, or -1 if it would not read back the same. */
  async #storedSize(name: TextColumn, value: string, deadline: Deadline): Promise<number> {
    const { charset } = (this.#columns ?? (await this.#describe(deadline)))[name];
    if (!/[\x80-\xff]/.test(value)) return value.length;
    // The format vouches for the items, so most tables need no question to the server.
    const isUtf8 = this.#charset === 'utf8mb4' && charset.startsWith('utf8');
    const isAlike = isUtf8
      ? charset === 'utf8mb4' || !/[\xf0-\xff]/.test(value)
      : charset === 'latin1' && this.#charset === 'latin1';
    if (name === 'user_data' && isAlike) return value.length;

    const stored = `CONVERT(CONVERT(CAST(? AS BINARY) USING ${this.#charset}) USING ${charset})`;
    const length = name === 'user_data' ? 'LENGTH' : 'CHAR_LENGTH';
    const sql = `SELECT CAST(CONVERT(${stored} USING ${this.#charset}) AS BINARY) AS a, ${length}(${stored}) AS b`;
    const given = bytes(value);
    const [row] = await this.#execute<[Buffer | null, unknown][]>(sql, [given, given], deadline);
    return row?.[0]?.equals(given) ? Number(row[1]) : -1;
  }

  async #describe(deadline: Deadline): Promise<Columns> {
    const sql = `SHOW FULL COLUMNS FROM ${this.#table}`;
    const rows = await this.#execute<unknown[][]>(sql, [], deadline);
    return (this.#columns = parseColumns(this.#settings.sess_table_name, rows));
  }

  async #count(sql: string, values: Parameter[], deadline: Deadline): Promise<number> {
    return (await this.#execute<ResultSetHeader>(sql, values, deadline)).affectedRows;
  }

  #execute<Result>(sql: string, values: Parameter[], deadline: Deadline): Promise<Result> {
    return this.#connections.execute<Result>(sql, values, deadline).catch((error: unknown) => {
      const { code } = error as { code?: string };
      // The server has undone the statement, and expects it again.
      if (code === 'ER_LOCK_DEADLOCK') return this.#execute<Result>(sql, values, deadline);
      const problem = TABLE_PROBLEMS.get(code);
      throw problem ? unfitTable(this.#settings.sess_table_name, problem) : error;
    });
  }
}

const TABLE_PROBLEMS = new Map<string | undefined, string>([
  ['ER_NO_SUCH_TABLE', 'does not exist'],
  ['ER_NO_DB_ERROR', 'is in no database'],
  ['ER_BAD_FIELD_ERROR', "lacks one of CodeIgniter 2's five columns"],
  ['ER_NO_DEFAULT_FOR_FIELD', 'has a column of its own with no default'],
  ['ER_DATA_TOO_LONG', 'has a column that is too narrow'],
]);

function bytes(text: string): Buffer {
  return Buffer.from(text, 'latin1');
}

/** Pads a list to one of a few lengths, since the server keeps a statement for each. */
function inList(ids: readonly string[]): [sql: string, values: string[]] {
  let length = 8;
  while (length < ids.length) length *= 8;
  return [`IN (?${', ?'.repeat(length - 1)})`, Array.from({ length }, (_, i) => ids[i] ?? ids[0]!)];
}
