import { readTableName, type Settings } from '../../lib/config/settings';
import { SessionError } from '../../lib/model/errors';

// What CodeIgniter's tables have in common on every database.

/** The room that each of version 2's short columns needs, in characters. */
export const MIN_WIDTHS = { session_id: 32, ip_address: 45, user_agent: 120 };

/** The SQL from `schema` changes nothing while a table of that name exists. */
const USE_ANOTHER_TABLE =
  'name another table in sess_save_path, or in sess_table_name if that is not set, and create it ' +
  'with the SQL that "npx ci-session schema" then prints';

/** The name of the session table. As in CodeIgniter 3, `sess_save_path` comes first. */
export function tableOf({ sess_save_path, sess_table_name }: Settings): string {
  if (!sess_save_path) return sess_table_name;
  return readTableName(sess_save_path, 'With the database driver, sess_save_path');
}

/** Converts a string with one character for each byte, as records have them. */
export function toBuffer(text: string): Buffer {
  return Buffer.from(text, 'latin1');
}

/** Throws unless the table has the `required` columns. */
export function requireColumns(
  quotedName: string,
  columns: ReadonlyMap<string, unknown>,
  required: string[],
): void {
  const missing = required.find((name) => !columns.has(name));
  if (!missing) return;
  if (required.includes('data') && columns.has('user_data')) {
    throw tableError(
      quotedName,
      'is that of CodeIgniter version 2',
      "To use it, remove sess_format or, beside a PHP site on version 2, give that site's format. " +
        `Otherwise ${USE_ANOTHER_TABLE}`,
    );
  }
  if (required.includes('user_data') && columns.has('data') && !columns.has('user_data')) {
    throw tableError(
      quotedName,
      'is that of CodeIgniter version 3 or 4',
      "To use it, set sess_format to 'ci3' or 'ci4', after the version that made it. " +
        `Otherwise ${USE_ANOTHER_TABLE}`,
    );
  }
  throw tableError(quotedName, `has no column ${missing}`);
}

/** For a statement that named a column which the table lacks. */
export function unknownColumnError(quotedName: string): SessionError {
  return tableError(
    quotedName,
    "lacks one of its columns, or is another version's",
    "For the table of version 3 or 4 (id, timestamp, data), set sess_format to 'ci3' or 'ci4'. For " +
      "version 2's (session_id, last_activity, user_data), remove sess_format or give a format of " +
      `version 2. Otherwise ${USE_ANOTHER_TABLE}`,
  );
}

export function missingTableError(quotedName: string): SessionError {
  return tableError(
    quotedName,
    'does not exist',
    "If a PHP site has the table, check database, and put the site's table prefix (dbprefix or " +
      'DBPrefix) before the name in sess_save_path or sess_table_name. Otherwise create the table ' +
      'that "npx ci-session schema" prints',
  );
}

export function tableError(
  quotedName: string,
  problem: string,
  advice = `Check sess_format and database. Then correct the table, or ${USE_ANOTHER_TABLE}`,
): SessionError {
  return new SessionError(
    'SESSION_TABLE',
    `The session table ${quotedName} ${problem}. ${advice}.`,
  );
}
