// The files and Redis stores have no columns, so they keep a native record as one text of four
// lines: last_activity, ip_address, user_agent and user_data. The ID is in the Redis key, or in the
// file's name. A file also has it as a line before these four.
import type { SessionRecord } from '../../model/store';

export function recordToText(record: SessionRecord): string {
  const { last_activity, ip_address, user_agent, user_data } = record;
  return `${last_activity}\n${ip_address}\n${user_agent}\n${user_data}`;
}

/** Reverses `recordToText()`. A damaged text gives an empty `user_data`, which the format then rejects. */
export function recordFromText(session_id: string, text: string): SessionRecord {
  const [time, ip_address = '', user_agent = '', data = '', extraLine] = text.split('\n', 5);
  const last_activity = Number(time);
  // Redis replaces a record only if its text equals `recordToText()` of the record that was read. If
  // that would not give this text back, the session could be read but never saved.
  const isIntact = extraLine === undefined && String(last_activity) === time;
  const user_data = isIntact ? data : '';
  return { session_id, ip_address, user_agent, last_activity, user_data };
}
