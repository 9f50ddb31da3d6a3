import type { Settings } from '../../../lib/config/settings';
import { missingTableError, tableError, tableOf, unknownColumnError } from '../table';

/** The server's errors that are about the table, in words that follow its name. */
const PROBLEMS = new Map([
  ['23502', 'has a column of its own with no default'],
  ['22001', 'has a column that is too narrow, which ready() names'],
  ['22003', 'has a time column that is too small for this date, and should be a bigint'],
]);

const NO_TABLE = '42P01';
const NO_COLUMN = '42703';

/** The server's error for bytes that are not text in the database's encoding, or are a NUL. */
export const NOT_TEXT = '22021';

const VERSION_2_COLUMNS = [
  "session_id varchar(40) NOT NULL DEFAULT '0'",
  "ip_address varchar(45) NOT NULL DEFAULT '0'",
  'user_agent varchar(120) NOT NULL',
  'last_activity bigint NOT NULL DEFAULT 0',
  'user_data text NOT NULL',
  'PRIMARY KEY (session_id)',
];

const VERSION_3_COLUMNS = [
  'id varchar(128) NOT NULL',
  'ip_address varchar(45) NOT NULL',
  '"timestamp" bigint NOT NULL DEFAULT 0',
  "data text NOT NULL DEFAULT ''",
];

const VERSION_4_COLUMNS = [
  'id varchar(128) NOT NULL',
  'ip_address inet NOT NULL',
  '"timestamp" timestamptz NOT NULL DEFAULT CURRENT_TIMESTAMP',
  "data bytea NOT NULL DEFAULT ''",
];

export function quoteName(table: string): string {
  return table
    .split('.')
    .map((part) => `"${part.replaceAll('"', '""')}"`)
    .join('.');
}

/** The statements that create the table and its index, for the format of these settings. */
export function createTableSql(settings: Settings): string {
  const name = tableOf(settings);
  const table = quoteName(name);
  const time = settings.sharesPhpSessions ? 'timestamp' : 'last_activity';
  // The server cuts a name at 63 bytes, and the index's must not then be the table's.
  const index = quoteName(`${name.split('.').at(-1)!.slice(0, 48)}_${time}`);
  return (
    `CREATE TABLE IF NOT EXISTS ${table} (\n  ${columnsFor(settings).join(',\n  ')}\n);\n` +
    `CREATE INDEX IF NOT EXISTS ${index} ON ${table} ("${time}");`
  );
}

function columnsFor({ sharesPhpSessions, sess_format, sess_match_ip }: Settings): string[] {
  if (!sharesPhpSessions) return VERSION_2_COLUMNS;
  const columns = sess_format === 'ci4' ? VERSION_4_COLUMNS : VERSION_3_COLUMNS;
  return [...columns, `PRIMARY KEY (${sess_match_ip ? 'id, ip_address' : 'id'})`];
}

/** Turns a server's error about the table into one with advice. Other errors stay as they are. */
export function explainTableError(quotedName: string, error: Error & { code?: string }): Error {
  if (error.code === NO_TABLE) return missingTableError(quotedName);
  if (error.code === NO_COLUMN) return unknownColumnError(quotedName);
  const problem = PROBLEMS.get(error.code ?? '');
  return problem ? tableError(quotedName, problem) : error;
}
