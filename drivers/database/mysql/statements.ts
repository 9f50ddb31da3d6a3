import type { ResultSetHeader } from 'mysql2';
import type { Deadline } from '../../../lib/model/store';
import type { MySqlClient } from './client';

// What the statements for all versions' tables have in common.

/** Repeats the first ID to fill the list, since the server keeps a statement for each length. */
export function padToPowerOfTwo(ids: readonly string[]): string[] {
  let length = 1;
  while (length < ids.length) length *= 2;
  return Array.from({ length }, (_, i) => ids[i] ?? ids[0]!);
}

export function inList(values: readonly string[]): string {
  return `IN (?${',?'.repeat(values.length - 1)})`;
}

/** mysql2 spends time on each column of a result, so a row comes as one, with NULs between. */
export function splitRow([row]: [Buffer], count: number): string[] {
  const text = row.toString('latin1');
  const fields: string[] = [];
  let start = 0;
  // Only the last field can have a NUL of its own.
  while (fields.length < count - 1) {
    const end = text.indexOf('\0', start);
    fields.push(text.slice(start, end));
    start = end + 1;
  }
  return [...fields, text.slice(start)];
}

/** The parts of the SQL that finds a table's expired rows. */
export interface ExpiredRowsSql {
  table: string;
  idColumn: string;
  /** A condition that narrows the search by the time's index. It takes one Unix time. */
  mayBeExpired: string;
  /** The exact condition, in a form that cannot use that index. It takes one Unix time. */
  isExpired: string;
}

/**
 * Finds up to `limit` expired rows, and then deletes them by ID. Deleting by a range of the time's
 * index would lock gaps in it, which live requests write into.
 */
export async function deleteExpired(
  client: MySqlClient,
  { table, idColumn, mayBeExpired, isExpired }: ExpiredRowsSql,
  { before, limit }: { before: number; limit: number },
  deadline: Deadline,
): Promise<number> {
  const select = `SELECT ${idColumn} FROM ${table} WHERE ${mayBeExpired} AND ${isExpired} LIMIT ${limit}`;
  const rows = await client.execute<unknown[][]>(select, [before, before], deadline);
  if (rows.length === 0) return 0;
  const ids = padToPowerOfTwo(rows.map(([id]) => String(id)));
  // The time is tested again, since a request may have used the session in between.
  const sql = `DELETE FROM ${table} WHERE ${idColumn} ${inList(ids)} AND ${isExpired}`;
  const result = await client.execute<ResultSetHeader>(sql, [...ids, before], deadline);
  return result.affectedRows;
}
