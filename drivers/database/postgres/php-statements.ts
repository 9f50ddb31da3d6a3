import { nowSql, SERVER_TIME, type PhpTable } from './php-table';

/*
 * CodeIgniter locks a session with pg_advisory_lock(). A lock that lasts for one transaction
 * conflicts with that, so each of our writes is a single statement:
 * 1. Try to take the lock, without waiting.
 * 2. If it was taken, change the row, provided that its data is still what we read.
 * 3. Commit, which releases the lock.
 *
 * What must stay true:
 * - A write is committed before its lock is released, so PHP's next read sees it.
 * - The data is compared in the UPDATE's own WHERE. A statement sees the table as it was before step
 *   1, and only there does the server look again at a row that PHP has changed since.
 * - No lock outlasts its statement, so any connection will do, even through PgBouncer.
 *
 * A "row key" parameter is the array [the id column's value, the ip_address column's value], and a
 * "lock key" is [the session's ID, the client's address]. "Now" is `nowParameter()`.
 */

export interface PhpStatements {
  /** Takes the values of the id column. Gives the ID, address, time, server's time and data. */
  select: string;
  /** Takes a lock key. Gives 'true' or 'false'. */
  isLockFree: string;
  /** Takes now, a row key and the data. Inserts nothing if the session has a row. */
  insert: string;
  /** Takes now and a row key. */
  touch: string;
  /** Takes now, a row key, a lock key, the old data, the new ID and the new data. Gives a `WriteOutcome`. */
  replace: string;
  /** Takes a lock key and a row key. Gives a `WriteOutcome`. */
  remove: string;
  /**
   * For a connection that has the locks already. Takes now, and arrays of IDs, addresses, old data and
   * new data. It ends in a WHERE, and `place` is a row's place in the arrays, from 1.
   */
  updateAll: string;
}

interface Options {
  matchesAddress: boolean;
  /** How much of a row's data to read. */
  maxBytes: number;
}

const HAS_LOCK = '(SELECT is_taken FROM php_lock)';
const IS_WRITTEN = 'EXISTS (SELECT FROM written)';

export function phpStatements(
  name: string,
  table: PhpTable,
  { matchesAddress, maxBytes }: Options,
): PhpStatements {
  const now = nowSql(table);
  const rowId = '($2::text[])[1]';
  const rowAddress = table.hasInetAddress ? '($2::text[])[2]::inet' : '($2::text[])[2]';
  const isSession = matchesAddress ? `id=${rowId} AND ip_address=${rowAddress}` : `id=${rowId}`;
  const lockArguments = (key: string): string => {
    const [id, address] = [`hashtext((${key}::text[])[1])`, `hashtext((${key}::text[])[2])`];
    return matchesAddress ? `${id},${address}` : id;
  };

  const fields = [
    'id::text',
    `coalesce(${table.hasInetAddress ? 'host(ip_address)' : 'ip_address::text'},'')`,
    `coalesce(${table.unixTime},0)::text`,
    `${SERVER_TIME}::text`,
    table.selectData(maxBytes),
  ];
  const update =
    `UPDATE ${name} SET id=$5::text,"timestamp"=${now},data=${table.fromBytes('$6::bytea')} ` +
    `WHERE ${isSession} AND ${table.dataBytes}=$4`;
  // Rows come in no fixed order, so a second row with other data could hide the write.
  const deleteOthers = `DELETE FROM ${name} WHERE ${isSession} AND ${table.dataBytes}<>$4`;
  const givenAddress = table.hasInetAddress ? 'given_address::inet' : 'given_address';
  return {
    select: `SELECT ${fields.join(',')} FROM ${name} WHERE id=ANY($1)`,
    // A shared lock, so that our readers do not take each other for PHP.
    isLockFree: `SELECT pg_try_advisory_xact_lock_shared(${lockArguments('$1')})::text`,
    insert:
      `INSERT INTO ${name} (id,ip_address,"timestamp",data) ` +
      `SELECT ${rowId},${rowAddress},${now},${table.fromBytes('$3::bytea')} ` +
      `WHERE NOT EXISTS (SELECT FROM ${name} WHERE ${isSession})`,
    touch: `UPDATE ${name} SET "timestamp"=${now} WHERE ${isSession}`,
    replace: underLock(
      lockArguments('$3'),
      update,
      table.allowsDuplicates ? deleteOthers : undefined,
    ),
    remove: underLock(lockArguments('$1'), `DELETE FROM ${name} WHERE ${isSession}`),
    updateAll:
      `UPDATE ${name} SET "timestamp"=${now},data=${table.fromBytes('new_data')} ` +
      'FROM unnest($2::text[],$3::text[],$4::bytea[],$5::bytea[]) WITH ORDINALITY ' +
      'AS given(given_id,given_address,old_data,new_data,place) ' +
      // ANY() keeps the planner from walking the whole index for the join.
      `WHERE id=ANY($2) AND id=given_id AND ${table.dataBytes}=old_data` +
      (matchesAddress ? ` AND ip_address=${givenAddress}` : ''),
  };
}

/** Both `write` and `afterwards` end in a WHERE. The second runs only if the first found a row. */
function underLock(lockArguments: string, write: string, afterwards?: string): string {
  const steps = [
    `php_lock AS (SELECT pg_try_advisory_xact_lock(${lockArguments}) AS is_taken)`,
    `written AS (${write} AND ${HAS_LOCK} RETURNING 1)`,
  ];
  if (afterwards) steps.push(`afterwards AS (${afterwards} AND ${IS_WRITTEN})`);
  const outcome = `CASE WHEN NOT ${HAS_LOCK} THEN 'locked' WHEN ${IS_WRITTEN} THEN 'written' ELSE 'unmatched' END`;
  return `WITH ${steps.join(',')} SELECT ${outcome}`;
}
