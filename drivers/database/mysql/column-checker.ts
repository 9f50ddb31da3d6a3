import { isUtf8 } from 'node:buffer';
import type { Deadline } from '../../../lib/model/store';
import { toBuffer } from '../table';
import type { MySqlClient } from './client';
import {
  fourByteError,
  garbledTextError,
  narrowColumnError,
  type ColumnInfo,
} from './column-errors';
import { parseColumns, quoteName, type Column } from './schema';

/** In UTF-8, a character of four bytes, such as an emoji, looks like this. */
const FOUR_BYTE_CHARACTER = /[\xf0-\xf4][\x80-\xbf]{3}/;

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
    if (this.client.charset === 'latin1') return column.charset === 'latin1';
    if (this.client.charset !== 'utf8mb4' || !isUtf8(toBuffer(value))) return false;
    return column.charset.startsWith(FOUR_BYTE_CHARACTER.test(value) ? 'utf8mb4' : 'utf8');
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
    throw narrowColumnError(this.#info(name), needed);
  }

  /** Throws unless each column can store its value. */
  async requireStorable(values: Record<string, string>, deadline: Deadline): Promise<void> {
    for (const [name, value] of Object.entries(values)) {
      if (this.isKnownToFit(name, value)) continue;
      if (await this.canStore(name, value, deadline)) continue;
      throw garbledTextError(this.#info(name));
    }
  }

  /**
   * Throws if PHP might get `data` with a `?` in place of a character, and so destroy the session.
   * A text column does that to four-byte characters on a `utf8` connection, which is assumed unless
   * the settings name another. If the `stored` data has such a character, PHP can evidently read it.
   */
  async requireReadableByPhp(data: string, stored: string, deadline: Deadline): Promise<void> {
    const { charset, namedCharset } = this.client;
    const mayBeUtf8mb3 = charset === 'utf8mb4' && namedCharset !== 'utf8mb4';
    if (!mayBeUtf8mb3 || this.#isBlobColumn('data')) return;
    if (!FOUR_BYTE_CHARACTER.test(data) || FOUR_BYTE_CHARACTER.test(stored)) return;
    // The column may have become a blob since the table was last described.
    await this.describe(deadline);
    if (!this.#isBlobColumn('data')) throw fourByteError(this.#info('data'));
  }

  /** SQL for a parameter that has the bytes of a value, once that value has been checked. */
  parameterFor(name: string): string {
    return this.#isBlobColumn(name) ? 'CAST(? AS BINARY)' : this.client.textParameter;
  }

  /** Throws unless each column has room for so many ASCII characters. */
  async requireRoom(sizes: Record<string, number>, deadline: Deadline): Promise<void> {
    const columns = await this.describe(deadline);
    for (const [name, characters] of Object.entries(sizes)) {
      const column = columns.get(name)!;
      const needed = characters * column.asciiWidth;
      if (column.size < needed) throw narrowColumnError(this.#info(name), needed);
    }
  }

  /** Asks the server for the table's columns, and remembers them. */
  async describe(deadline: Deadline): Promise<Map<string, Column>> {
    const sql = `SHOW FULL COLUMNS FROM ${quoteName(this.table)}`;
    const rows = await this.client.execute<unknown[][]>(sql, [], deadline);
    this.#columns = parseColumns(this.table, rows, this.required);
    return this.#columns;
  }

  #isBlobColumn(name: string): boolean {
    const column = this.#columns?.get(name);
    return column !== undefined && isBlob(name, column);
  }

  #info(name: string): ColumnInfo {
    const column = this.#columns!.get(name)!;
    return { table: this.table, name, column, connectionCharset: this.client.charset };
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

/** A blob of session data takes any bytes, with no conversion. */
function isBlob(name: string, { charset }: Column): boolean {
  return name.endsWith('data') && charset === 'binary';
}
