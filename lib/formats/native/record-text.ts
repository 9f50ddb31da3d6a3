import type { SessionRecord } from '../../model/store';

// A record as one text, for stores that have no columns.

export function toText({
  last_activity,
  ip_address,
  user_agent,
  user_data,
}: SessionRecord): string {
  return `${last_activity}\n${ip_address}\n${user_agent}\n${user_data}`;
}

export function fromText(session_id: string, text: string): SessionRecord {
  const [time, ip_address = '', user_agent = '', data = '', more] = text.split('\n', 5);
  const last_activity = Number(time);
  // A text that is not ours could never be matched by a later write.
  const user_data = more === undefined && String(last_activity) === time ? data : '';
  return { session_id, ip_address, user_agent, last_activity, user_data };
}
