import type { ResultSetHeader } from 'mysql2';
import type { Deadline } from '../../../lib/model/store';
import type { MySqlClient } from './client';

// What the statements for all versions' tables have in common.

export function toBuffer(text: string): Buffer {
  return Buffer.from(text, 'latin1');
}

/** Pads a list to one of a few lengths, since the server keeps a statement for each. */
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
  while (fields.length < count - 1)
    fields.push(text.slice(start, (start = text.indexOf('\0', start) + 1) - 1));
  return [...fields, text.slice(start)];
}

/** SQL for a table's expired rows. The two conditions mean the same, and only the first is indexed. */
export interface ExpiredRowsSql {
  table: string;
  id: string;
  indexed: string;
  unindexed: string;
}

/** Deleting by a range of the index would lock gaps in it, which live requests write into. */
export async function deleteExpired(
  client: MySqlClient,
  { table, id, indexed, unindexed }: ExpiredRowsSql,
  [before, limit]: [before: number, limit: number],
  deadline: Deadline,
): Promise<number> {
  const expired = `SELECT ${id} FROM ${table} WHERE ${indexed} LIMIT ${limit}`;
  const rows = await client.execute<unknown[][]>(expired, [before], deadline);
  if (rows.length === 0) return 0;
  const ids = padToPowerOfTwo(rows.map(([value]) => String(value)));
  const sql = `DELETE FROM ${table} WHERE ${id} ${inList(ids)} AND ${unindexed}`;
  return (await client.execute<ResultSetHeader>(sql, [...ids, before], deadline)).affectedRows;
}
