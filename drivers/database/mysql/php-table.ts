import type { Settings } from '../../../lib/config/settings';
import { SessionError, warnOnce } from '../../../lib/model/errors';
import type { Deadline } from '../../../lib/model/store';
import { tableOf } from '../table';
import type { MySqlClient } from './client';
import { quoteName, type Column } from './schema';
import { isDateType, isNumberType, timeColumnFor, type TimeColumn } from './time-column';

/** What differs between the tables on which CodeIgniter 3 and 4 work. */
export interface PhpTable {
  time: TimeColumn;
  /** Whether the primary key lets one session have several rows. */
  allowsDuplicates: boolean;
}

type Version = 3 | 4;

/** Works out how to use the table. Throws if it seems to be that of the other version. */
export async function inspectPhpTable(
  client: MySqlClient,
  settings: Settings,
  columns: Map<string, Column>,
  deadline: Deadline,
): Promise<PhpTable> {
  const version = settings.sess_format === 'ci4' ? 4 : 3;
  const table = quoteName(tableOf(settings));
  const { type } = columns.get('timestamp')!;
  const hasOtherVersionsType = version === 4 ? isNumberType(type) : isDateType(type);
  if (hasOtherVersionsType) await requireVersion(client, table, version, deadline);

  const time = timeColumnFor(version, type);
  if (time.losesPhpTime) {
    warnOnce(
      client,
      'SESSION_TIMESTAMP_COLUMN',
      `CodeIgniter ${version} cannot store its time in the ${type} column timestamp of ${table}, so ` +
        `sessions do not expire when they should. If the site runs ${describeFix(table, version)}`,
    );
  }
  return { time, allowsDuplicates: allowsDuplicates(columns, settings) };
}

function allowsDuplicates(columns: Map<string, Column>, { sess_match_ip }: Settings): boolean {
  const sessionKey = sess_match_ip ? ['id', 'ip_address'] : ['id'];
  const primaryKey = [...columns.keys()].filter((name) => columns.get(name)!.isInPrimaryKey);
  return primaryKey.length === 0 || primaryKey.some((name) => !sessionKey.includes(name));
}

/** Tells the version from the rows: only version 4 puts the cookie's name and a colon before an ID. */
async function requireVersion(
  client: MySqlClient,
  table: string,
  version: Version,
  deadline: Deadline,
): Promise<void> {
  const hasRow = (condition: string): string => `EXISTS(SELECT 1 FROM ${table} WHERE ${condition})`;
  const sql = `SELECT ${hasRow("id NOT LIKE '%:%'")} AS a, ${hasRow("id LIKE '%:%'")} AS b`;
  const [row] = await client.execute<unknown[][]>(sql, [], deadline);
  const [hasRowsOf3, hasRowsOf4] = row!.map((value) => Number(value) === 1);
  // An empty table passes for version 4's, which had an int at first. Version 3's never had a date.
  const isOurs = version === 4 ? hasRowsOf4 || !hasRowsOf3 : hasRowsOf3;
  if (isOurs) return;
  const other = version === 4 ? 3 : 4;
  throw new SessionError(
    'SESSION_TABLE',
    `The session table ${table} has the timestamp column of CodeIgniter ${other}, and no session of ` +
      `version ${version}. A site on version ${other} goes with sess_format 'ci${other}'. If the site ` +
      `runs ${describeFix(table, version)}`,
  );
}

/** The stored times are of no use, so every session gets the present one. */
function describeFix(table: string, version: Version): string {
  if (version === 4) {
    return (
      `4.2.11 or later, run this and then restart Koa: ALTER TABLE ${table} DROP timestamp, ADD ` +
      'timestamp timestamp NOT NULL DEFAULT CURRENT_TIMESTAMP AFTER ip_address, ADD KEY (timestamp);'
    );
  }
  return (
    `version 3, run this and then restart Koa: ALTER TABLE ${table} MODIFY timestamp bigint NOT NULL ` +
    `DEFAULT 0; UPDATE ${table} SET timestamp = UNIX_TIMESTAMP();`
  );
}
