import type { Settings } from '../config/settings';
import type { Format } from '../formats/format';
import { SessionError, withCommas } from '../model/errors';
import { largestItems, type SessionState } from '../model/state';
import type { SessionRecord } from '../model/store';
import type { ChangeSet, LoadedSession } from './repository';

// What the repositories of records have in common.

export interface StoredSession extends LoadedSession {
  record: SessionRecord;
}

/**
 * A login whose session ended meanwhile, as after a double click, stands with its own writes
 * alone, so nothing of the ended session comes back. Undefined for any other commit.
 */
export function ownWritesAlone(
  { builtIns }: SessionState,
  { changes, newId, isWritten }: ChangeSet,
  format: Format,
): SessionState | undefined {
  if (!newId || !isWritten) return undefined;
  const contents = format.newContents();
  for (const change of changes) change(contents);
  return { builtIns: { ...builtIns, session_id: newId }, contents };
}

export function unreadableError({ session_id }: SessionRecord, problem: string): SessionError {
  return new SessionError(
    'SESSION_RECORD_UNREADABLE',
    `The record of session ${session_id.slice(0, 8)}… ${problem}. It was left as it is.`,
  );
}

export function tooLargeError(
  { user_data }: SessionRecord,
  { contents }: SessionState,
  { sess_max_size }: Settings,
): SessionError {
  return new SessionError(
    'SESSION_RECORD_TOO_LARGE',
    `The session would take ${withCommas(user_data.length)} bytes, and sess_max_size is ` +
      `${withCommas(sess_max_size)}. ${largestItems(contents)} Store less, or raise ` +
      'sess_max_size (on MySQL, widen the column first).',
  );
}
