import type { Settings } from '../../lib/config/settings';
import { SessionError } from '../../lib/model/errors';
import type { Deadline } from '../../lib/model/store';
import type { Connections } from './connections';
import { narrowColumn, parseColumns, quoteName, TEXT_COLUMNS, WIDTHS } from './table';
import type { Columns, TextColumn } from './table';

/**
 * Checks that values fit their columns. Outside strict mode the server cuts or garbles those that
 * do not, and calls that a success.
 */
export class Fit {
  #columns: Columns | undefined;

  constructor(
    private readonly connections: Connections,
    private readonly settings: Settings,
  ) {}

  /** True when no question to the server is needed. The format vouches for the items' encoding. */
  isEvident(name: TextColumn, value: string): boolean {
    const column = this.#columns?.[name];
    if (!column || value.length > column.size) return false;
    if (!/[\x80-\xff]/.test(value)) return true;
    if (name !== 'user_data') return false;
    if (this.connections.charset === 'latin1') return column.charset === 'latin1';
    if (this.connections.charset !== 'utf8mb4') return false;
    return column.charset.startsWith(/[\xf0-\xff]/.test(value) ? 'utf8mb4' : 'utf8');
  }

  /** Whether the column's character set can hold the value. Throws if the column is too narrow. */
  async holds(name: TextColumn, value: string, deadline: Deadline): Promise<boolean> {
    const column = (this.#columns ?? (await this.#describe(deadline)))[name];
    if (this.isEvident(name, value)) return true;
    const needed = await this.#storedSize(name, value, column.charset, deadline);
    if (needed !== undefined && needed <= column.size) return true;
    const current = (await this.#describe(deadline))[name];
    const wasAltered = current.size !== column.size || current.charset !== column.charset;
    if (wasAltered) return this.holds(name, value, deadline);
    if (needed === undefined) return false;
    throw narrowColumn(this.settings.sess_table_name, name, column.size, needed);
  }

  async require(name: TextColumn, value: string, deadline: Deadline): Promise<void> {
    if (await this.holds(name, value, deadline)) return;
    throw new SessionError(
      'SESSION_TABLE',
      `The ${this.#columns![name].charset} column ${name} cannot hold this session's text. Give ` +
        'the database setting the charset that PHP connects with, or run: ALTER TABLE ' +
        `${quoteName(this.settings.sess_table_name)} CONVERT TO CHARACTER SET utf8mb4.`,
    );
  }

  /** Throws unless every column has room for the longest value that it may get. */
  async requireRoom(deadline: Deadline): Promise<void> {
    const { sess_table_name, sess_max_size } = this.settings;
    const columns = await this.#describe(deadline);
    for (const name of TEXT_COLUMNS) {
      const needed = name === 'user_data' ? sess_max_size : WIDTHS[name];
      const { size } = columns[name];
      if (size < needed) throw narrowColumn(sess_table_name, name, size, needed);
    }
  }

  /** The room that a value takes in a column, or undefined if it would not read back the same. */
  async #storedSize(
    name: TextColumn,
    value: string,
    columnCharset: string,
    deadline: Deadline,
  ): Promise<number | undefined> {
    const connections = this.connections;
    const stored = `CONVERT(${connections.textParameter} USING ${columnCharset})`;
    const length = name === 'user_data' ? 'LENGTH' : 'CHAR_LENGTH';
    const sql = `SELECT ${connections.bytesOf(stored)} AS a, ${length}(${stored}) AS b`;
    const given = Buffer.from(value, 'latin1');
    const [row] = await connections.execute<[Buffer | null, unknown][]>(
      sql,
      [given, given],
      deadline,
    );
    return row?.[0]?.equals(given) ? Number(row[1]) : undefined;
  }

  async #describe(deadline: Deadline): Promise<Columns> {
    const table = this.settings.sess_table_name;
    const sql = `SHOW FULL COLUMNS FROM ${quoteName(table)}`;
    const rows = await this.connections.execute<unknown[][]>(sql, [], deadline);
    return (this.#columns = parseColumns(table, rows));
  }
}
