import type { SessionRecord } from '../model/store';

/*
 * A session that was ended from outside, as by `sessions.destroy()`, leaves a tombstone in place of
 * its record. That tells the session's next request why it was signed out. A tombstone holds no
 * items, no format reads it as a session, and it expires when the session would have.
 */

const REASONS = ['revoked', 'max_per_user'] as const;
const PREFIX = '{"ended":';

export type EndReason = (typeof REASONS)[number];

export function tombstoneFor(record: SessionRecord, reason: EndReason): SessionRecord {
  return { ...record, user_data: `${PREFIX}"${reason}"}` };
}

/** Why a session was ended, if its record is a tombstone. */
export function endReasonOf({ user_data }: SessionRecord): EndReason | undefined {
  if (!user_data.startsWith(PREFIX)) return undefined;
  return REASONS.find((reason) => user_data.includes(reason)) ?? 'revoked';
}
