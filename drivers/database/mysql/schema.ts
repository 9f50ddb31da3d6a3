import type { Settings } from '../../../lib/config/settings';
import {
  missingTableError,
  requireColumns,
  tableError,
  tableOf,
  unknownColumnError,
} from '../table';

/** The character sets in which even an ASCII character takes several bytes, and how many. */
export const ASCII_WIDTHS = new Map([
  ['ucs2', 2],
  ['utf16', 2],
  ['utf16le', 2],
  ['utf32', 4],
]);

/** The server's errors that are about the table, in words that follow its name. */
const PROBLEMS = new Map([
  ['ER_NO_DB_ERROR', 'is in no database'],
  ['ER_NO_DEFAULT_FOR_FIELD', 'has a column of its own with no default'],
  ['ER_DATA_TOO_LONG', 'has a column that is too narrow'],
]);

export interface Column {
  type: string;
  /** How much the column can store: characters for a char or varchar, and otherwise bytes. */
  size: number;
  countsCharacters: boolean;
  /** How much of `size` one ASCII character takes. */
  asciiWidth: number;
  charset: string;
  isInPrimaryKey: boolean;
}

export function quoteName(table: string): string {
  return table
    .split('.')
    .map((part) => `\`${part.replaceAll('`', '``')}\``)
    .join('.');
}

/** The CREATE TABLE statement for the format of these settings. */
export function createTableSql(settings: Settings): string {
  const { sess_format, sess_max_size, sess_match_ip, sharesPhpSessions } = settings;
  const timeType =
    sess_format === 'ci4'
      ? 'timestamp NOT NULL DEFAULT CURRENT_TIMESTAMP'
      : 'int unsigned NOT NULL DEFAULT 0';
  const lines = sharesPhpSessions
    ? [
        'id varchar(128) NOT NULL',
        'ip_address varchar(45) NOT NULL',
        `timestamp ${timeType}`,
        `data ${typeForSize('blob', sess_max_size)} NOT NULL`,
        `PRIMARY KEY (${sess_match_ip ? 'id, ip_address' : 'id'})`,
        'KEY ci_sessions_timestamp (timestamp)',
      ]
    : [
        "session_id varchar(40) NOT NULL DEFAULT '0'",
        "ip_address varchar(45) NOT NULL DEFAULT '0'",
        'user_agent varchar(120) NOT NULL',
        'last_activity int unsigned NOT NULL DEFAULT 0',
        `user_data ${typeForSize('text', sess_max_size)} NOT NULL`,
        'PRIMARY KEY (session_id)',
        'KEY last_activity_idx (last_activity)',
      ];
  return `CREATE TABLE IF NOT EXISTS ${quoteName(tableOf(settings))} (\n  ${lines.join(',\n  ')}\n);`;
}

/** Reads the rows of SHOW FULL COLUMNS. Throws unless the `required` columns are among them. */
export function parseColumns(
  table: string,
  rows: unknown[][],
  required: string[],
): Map<string, Column> {
  const columns = new Map<string, Column>();
  for (const row of rows) {
    const [name = '', type = '', collation = '', , key = ''] = row.map(String);
    columns.set(name.toLowerCase(), parseColumn(type, collation, key));
  }
  requireColumns(quoteName(table), columns, required);
  return columns;
}

function parseColumn(type: string, collation: string, key: string): Column {
  const charset = collation === 'null' ? 'binary' : collation.split('_')[0]!;
  const countsCharacters = /^(var)?char/.test(type);
  const asciiWidth = countsCharacters ? 1 : (ASCII_WIDTHS.get(charset) ?? 1);
  const isInPrimaryKey = key === 'PRI';
  return { type, size: sizeOf(type), countsCharacters, asciiWidth, charset, isInPrimaryKey };
}

/** The size of a type such as `varchar(40)`, `text` or `mediumblob`. */
function sizeOf(type: string): number {
  const [, prefix = '', length] = /^(tiny|medium|long)?[a-z]+(?:\((\d+)\))?/.exec(type) ?? [];
  if (length) return Number(length);
  const lengthBits = { tiny: 8, medium: 24, long: 32 }[prefix] ?? 16;
  return 2 ** lengthBits - 1;
}

/** Turns a server's error about the table into one with advice. Other errors stay as they are. */
export function explainTableError(table: string, error: Error & { code: string }): Error {
  if (error.code === 'ER_NO_SUCH_TABLE') return missingTableError(quoteName(table));
  if (error.code === 'ER_BAD_FIELD_ERROR') return unknownColumnError(quoteName(table));
  const problem = PROBLEMS.get(error.code);
  return problem ? tableError(quoteName(table), problem) : error;
}

/** The smallest type of this kind that can store `size` bytes. */
export function typeForSize(type: 'text' | 'blob', size: number): string {
  if (size < 2 ** 16) return type;
  return (size < 2 ** 24 ? 'medium' : 'long') + type;
}
