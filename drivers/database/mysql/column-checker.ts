import { SessionError } from '../../../lib/model/errors';
import type { Deadline } from '../../../lib/model/store';
import type { MySqlClient } from './client';
import { toBuffer } from './statements';
import { narrowColumnError, parseColumns, quoteName, type Column } from './schema';

/**
 * Checks that values fit their columns. Outside strict mode the server cuts or garbles those that
 * do not, and calls that a success.
 */
export class ColumnChecker {
  #columns: Map<string, Column> | undefined;

  constructor(
    private readonly client: MySqlClient,
    private readonly table: string,
    private readonly required: string[],
  ) {}

  /** Whether the value is sure to fit its column. If not, only the server can tell. */
  isKnownToFit(name: string, value: string): boolean {
    const column = this.#columns?.get(name);
    if (!column || value.length * column.asciiWidth > column.size) return false;
    if (isBlob(name, column) || !/[\x80-\xff]/.test(value)) return true;
    // Only user_data is known to be valid text, because the ci2 formats check each item.
    if (name !== 'user_data') return false;
    if (this.client.charset === 'latin1') return column.charset === 'latin1';
    if (this.client.charset !== 'utf8mb4') return false;
    return column.charset.startsWith(/[\xf0-\xff]/.test(value) ? 'utf8mb4' : 'utf8');
  }

  /** Whether the column's character set can hold the value. Throws if the column is too narrow. */
  async canStore(name: string, value: string, deadline: Deadline): Promise<boolean> {
    const columns = this.#columns ?? (await this.describe(deadline));
    const column = columns.get(name)!;
    if (this.isKnownToFit(name, value)) return true;
    const needed = isBlob(name, column)
      ? value.length
      : await this.#storedSize(value, column, deadline);
    if (needed !== 'garbled' && needed <= column.size) return true;
    // The table may have been altered since it was last described.
    const currentColumns = await this.describe(deadline);
    const current = currentColumns.get(name)!;
    const wasAltered = current.size !== column.size || current.charset !== column.charset;
    if (wasAltered) return this.canStore(name, value, deadline);
    if (needed === 'garbled') return false;
    throw narrowColumnError(this.table, name, column, needed);
  }

  /** Throws unless each column can store its value. */
  async requireStorable(values: Record<string, string>, deadline: Deadline): Promise<void> {
    for (const [name, value] of Object.entries(values)) {
      if (this.isKnownToFit(name, value)) continue;
      if (await this.canStore(name, value, deadline)) continue;
      throw new SessionError(
        'SESSION_TABLE',
        `The ${this.#columns!.get(name)!.charset} column ${name} cannot hold this session's text. ` +
          'Give the database setting the charset that PHP connects with, or run: ALTER TABLE ' +
          `${quoteName(this.table)} CONVERT TO CHARACTER SET utf8mb4.`,
      );
    }
  }

  /** Throws unless each column has room for so many ASCII characters. */
  async requireRoom(sizes: Record<string, number>, deadline: Deadline): Promise<void> {
    const columns = await this.describe(deadline);
    for (const [name, characters] of Object.entries(sizes)) {
      const column = columns.get(name)!;
      const needed = characters * column.asciiWidth;
      if (column.size < needed) throw narrowColumnError(this.table, name, column, needed);
    }
  }

  /** Asks the server for the table's columns, and remembers them. */
  async describe(deadline: Deadline): Promise<Map<string, Column>> {
    const sql = `SHOW FULL COLUMNS FROM ${quoteName(this.table)}`;
    const rows = await this.client.execute<unknown[][]>(sql, [], deadline);
    this.#columns = parseColumns(this.table, rows, this.required);
    return this.#columns;
  }

  /** The room that a value takes in a column, or 'garbled' if it would not read back the same. */
  async #storedSize(
    value: string,
    column: Column,
    deadline: Deadline,
  ): Promise<number | 'garbled'> {
    const { client } = this;
    const stored = `CONVERT(${client.textParameter} USING ${column.charset})`;
    const length = column.countsCharacters ? 'CHAR_LENGTH' : 'LENGTH';
    const sql = `SELECT ${client.bytesOf(stored)} AS a, ${length}(${stored}) AS b`;
    const given = toBuffer(value);
    const [row] = await client.execute<[Buffer | null, unknown][]>(sql, [given, given], deadline);
    return row?.[0]?.equals(given) ? Number(row[1]) : 'garbled';
  }
}

/** The blob of versions 3 and 4 takes any bytes, with no conversion. */
function isBlob(name: string, { charset }: Column): boolean {
  return name === 'data' && charset === 'binary';
}
