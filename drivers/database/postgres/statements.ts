import type { Deadline } from '../../../lib/model/store';
import type { PostgresClient } from './client';

// What the statements for all versions' tables have in common.

/** SQL that selects a `bytea` as text, for `unescapeBytes()`. ASCII, the usual case, stays as it is. */
export function escapedSql(bytes: string): string {
  return `encode(${bytes},'escape')`;
}

/** Gives one character for each byte, as records have them. */
export function unescapeBytes(text: string): string {
  if (!text.includes('\\')) return text;
  return text.replace(/\\(\\|\d{3})/g, (_, code: string) =>
    code === '\\' ? code : String.fromCharCode(parseInt(code, 8)),
  );
}

/** The parts of the SQL that finds a table's expired rows. */
export interface ExpiredRowsSql {
  idColumn: string;
  timeColumn: string;
  /** The time column's value for the Unix time in `$1`. */
  cutoff: string;
}

/**
 * Deletes up to `limit` expired rows. It locks each row and then tests its time again, so one that
 * a request has just renewed stays. It skips those that are being written, and so never deadlocks.
 */
export async function deleteExpired(
  client: PostgresClient,
  { idColumn, timeColumn, cutoff }: ExpiredRowsSql,
  { before, limit }: { before: number; limit: number },
  deadline: Deadline,
): Promise<number> {
  const isExpired = `${timeColumn}<${cutoff}`;
  // Without ORDER BY, the planner may expect to find enough rows early in a scan of the whole table.
  const expired = `SELECT ${idColumn} FROM ${client.table} WHERE ${isExpired} ORDER BY ${timeColumn} LIMIT $2 FOR UPDATE SKIP LOCKED`;
  const sql = `DELETE FROM ${client.table} WHERE ${idColumn}=ANY(ARRAY(${expired})) AND ${isExpired}`;
  const { rowCount } = await client.execute(sql, [Math.floor(before), limit], deadline);
  return rowCount ?? 0;
}
