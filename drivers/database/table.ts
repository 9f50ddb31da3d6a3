import { readTableName, type Settings } from '../../lib/config/settings';
import { SessionError } from '../../lib/model/errors';

// What CodeIgniter's tables have in common on every database.

/** The room that each of version 2's short columns needs, in characters. */
export const MIN_WIDTHS = { session_id: 32, ip_address: 45, user_agent: 120 };

export const WHICH_TABLE =
  "The formats 'ci3' and 'ci4' use the table of their version (id, timestamp, data), and the " +
  "other formats use version 2's (session_id, last_activity, user_data)";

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
    throw tableError(quotedName, `is that of CodeIgniter version 2. ${WHICH_TABLE}`);
  }
  if (required.includes('user_data') && columns.has('data') && !columns.has('user_data')) {
    throw tableError(quotedName, `is that of CodeIgniter version 3 or 4. ${WHICH_TABLE}`);
  }
  throw tableError(quotedName, `has no column ${missing}`);
}

export function tableError(quotedName: string, problem: string): SessionError {
  return new SessionError(
    'SESSION_TABLE',
    `The session table ${quotedName} ${problem}. Check sess_table_name or sess_save_path, ` +
      'sess_format and database, or create the table that "npx ci-session schema" prints.',
  );
}
