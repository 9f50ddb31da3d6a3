import type { Settings } from '../config/settings';
import { SessionError, withCommas } from '../model/errors';
import { largestItems, type SessionState } from '../model/state';
import type { SessionRecord } from '../model/store';

/** `problem` is the end of a sentence that starts with "The record". */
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

/** A parallel request may store a record again just after its deletion, but not this many times. */
export const MAX_DELETE_TRIES = 3;

export function undeletedError(): SessionError {
  return new SessionError(
    'SESSION_STORE_UNAVAILABLE',
    'The session store did not delete a session, so its user is still signed in. Check that no ' +
      'policy, rule or trigger keeps this app from deleting records.',
  );
}
