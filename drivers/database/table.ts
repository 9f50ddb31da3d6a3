import { SessionError, withCommas } from '../../lib/model/errors';

/** The room that each text column needs, in characters. That of user_data is sess_max_size. */
export const WIDTHS = { session_id: 32, ip_address: 45, user_agent: 120 };

export const TEXT_COLUMNS = ['session_id', 'ip_address', 'user_agent', 'user_data'] as const;

export type TextColumn = (typeof TEXT_COLUMNS)[number];

const PROBLEMS = new Map([
  ['ER_NO_SUCH_TABLE', 'does not exist'],
  ['ER_NO_DB_ERROR', 'is in no database'],
  ['ER_BAD_FIELD_ERROR', "lacks one of CodeIgniter 2's five columns"],
  ['ER_NO_DEFAULT_FOR_FIELD', 'has a column of its own with no default'],
  ['ER_DATA_TOO_LONG', 'has a column that is too narrow'],
]);

interface Column {
  /** What it holds. A varchar counts characters, and other types bytes. */
  size: number;
  charset: string;
}

export type Columns = Record<TextColumn, Column>;

export function quoteName(table: string): string {
  return table
    .split('.')
    .map((part) => `\`${part.replaceAll('`', '``')}\``)
    .join('.');
}

/** CodeIgniter's table. */
export function createTableSql(table: string, maxSize: number): string {
  return `CREATE TABLE IF NOT EXISTS ${quoteName(table)} (
  session_id varchar(40) NOT NULL DEFAULT '0',
  ip_address varchar(45) NOT NULL DEFAULT '0',
  user_agent varchar(120) NOT NULL,
  last_activity int unsigned NOT NULL DEFAULT 0,
  user_data ${textType(maxSize)} NOT NULL,
  PRIMARY KEY (session_id),
  KEY last_activity_idx (last_activity)
);`;
}

/** Reads the rows of SHOW FULL COLUMNS, which start with the name, the type and the collation. */
export function parseColumns(table: string, rows: unknown[][]): Columns {
  const described = new Map(rows.map((row) => [String(row[0]).toLowerCase(), row.map(String)]));
  const column = (name: string): Column => {
    const [, type, collation] = described.get(name) ?? [];
    if (!type) throw unfitTable(table, `has no column ${name}`);
    const [, prefix, length] = /^(tiny|medium|long)?[a-z]+(?:\((\d+)\))?/.exec(type) ?? [];
    const bits = { tiny: 8, medium: 24, long: 32 }[prefix ?? ''] ?? 16;
    const charset = collation === 'null' ? 'binary' : collation!.split('_')[0]!;
    return { size: length ? Number(length) : 2 ** bits - 1, charset };
  };
  column('last_activity');
  return {
    session_id: column('session_id'),
    ip_address: column('ip_address'),
    user_agent: column('user_agent'),
    user_data: column('user_data'),
  };
}

/** Our own error for one of the server's that is about the table. */
export function explained(table: string, error: Error & { code: string }): Error {
  const problem = PROBLEMS.get(error.code);
  return problem ? unfitTable(table, problem) : error;
}

function unfitTable(table: string, problem: string): SessionError {
  return new SessionError(
    'SESSION_TABLE',
    `The session table ${quoteName(table)} ${problem}. Check sess_table_name and the database ` +
      'setting, or create the table with the statement that "npx ci-session schema" prints.',
  );
}

export function narrowColumn(
  table: string,
  name: TextColumn,
  size: number,
  needed: number,
): SessionError {
  const isData = name === 'user_data';
  const type = isData ? textType(needed) : `varchar(${name === 'session_id' ? 40 : WIDTHS[name]})`;
  return new SessionError(
    'SESSION_TABLE',
    `The column ${name} holds ${withCommas(size)} and needs room for ${withCommas(needed)}. ` +
      `Run: ALTER TABLE ${quoteName(table)} MODIFY ${name} ${type} NOT NULL` +
      (isData ? ', or lower sess_max_size.' : '.'),
  );
}

function textType(size: number): string {
  if (size < 2 ** 16) return 'text';
  return size < 2 ** 24 ? 'mediumtext' : 'longtext';
}
