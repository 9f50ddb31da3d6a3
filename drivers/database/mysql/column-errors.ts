import { SessionError, withCommas } from '../../../lib/model/errors';
import { MIN_WIDTHS } from '../table';
import { ASCII_WIDTHS, quoteName, typeForSize, type Column } from './schema';

// The errors for a value that a column cannot store. Their SQL must keep every stored session whole.

export interface ColumnInfo {
  table: string;
  name: string;
  column: Column;
  /** The character set in which PHP is taken to send and get text. */
  connectionCharset: string;
}

export function narrowColumnError(info: ColumnInfo, needed: number): SessionError {
  const { name, column } = info;
  const { size, charset, asciiWidth } = column;
  const reason = asciiWidth > 1 ? `, since ${charset} takes ${asciiWidth} bytes a character` : '';
  const ending = name.endsWith('data') ? ', or lower sess_max_size.' : '.';
  return new SessionError(
    'SESSION_TABLE',
    `The column ${name} holds ${withCommas(size)} and needs room for ${withCommas(needed)}${reason}. ` +
      `Run: ${widenSql(info, needed)}${ending}`,
  );
}

export function garbledTextError(info: ColumnInfo): SessionError {
  return new SessionError(
    'SESSION_TABLE',
    `The ${info.column.charset} column ${info.name} cannot hold this session's text. Give the ` +
      'database setting the charset that PHP connects with, or make the column a blob. ' +
      `Run: ${toBlobSql(info, info.column.size)}.`,
  );
}

export function fourByteError(info: ColumnInfo): SessionError {
  const alternative =
    info.column.charset === 'utf8mb4'
      ? "If PHP connects as utf8mb4, add ?charset=utf8mb4 to the database setting's URL. Otherwise make"
      : 'Make';
  return new SessionError(
    'SESSION_TABLE',
    `The text column ${info.name} cannot hold an emoji or other four-byte character safely: over a ` +
      `utf8 connection PHP would get "?" and destroy the session. ${alternative} the column a ` +
      `blob. Run: ${toBlobSql(info, info.column.size)}.`,
  );
}

function widenSql(info: ColumnInfo, needed: number): string {
  const { name, column } = info;
  if (!name.endsWith('data')) {
    const usualWidth = { ...MIN_WIDTHS, session_id: 40 }[name] ?? 128;
    return modifySql(info, `varchar(${Math.max(needed, usualWidth)})`);
  }
  // A column in utf16 stays text, since as a blob it would have to be converted first.
  const suitsBlob = name === 'data' && !ASCII_WIDTHS.has(column.charset);
  if (suitsBlob || column.charset === 'binary') return toBlobSql(info, needed);
  return modifySql(info, typeForSize('text', needed));
}

/** A column keeps its bytes when it becomes a blob, so they must first be those that PHP gets. */
function toBlobSql(info: ColumnInfo, size: number): string {
  const { charset } = info.column;
  const phpCharset = info.connectionCharset.replace('utf8mb4', 'utf8');
  const hasPhpBytes = charset === 'binary' || charset.startsWith(phpCharset);
  if (hasPhpBytes) return modifySql(info, typeForSize('blob', size));
  // A character may take up to three bytes after the conversion.
  const convert = modifySql(info, `${typeForSize('text', size * 3)} CHARACTER SET ${phpCharset}`);
  return `${convert}; ${modifySql(info, typeForSize('blob', size * 3))}`;
}

function modifySql({ table, name }: ColumnInfo, type: string): string {
  return `ALTER TABLE ${quoteName(table)} MODIFY ${name} ${type} NOT NULL`;
}
