// The records that the check stores. Like the native format's, they hold JSON in printable ASCII.
import { randomBytes } from 'node:crypto';
import type { SessionRecord } from '../model/store';

/** All the IDs of one session start with the same digits, and a sharded store may rely on that. */
const SHARED_DIGITS = 3;
const FIELDS = ['session_id', 'ip_address', 'user_agent', 'last_activity', 'user_data'] as const;
/** How many characters of a text an error shows. */
const SHOWN = 20;

/** A length of data that every store must take. It is about what a cookie holds. */
export const ORDINARY_DATA = 4000;
/** The default of `sess_max_size`. A site may set less, so a store may reject this much. */
export const LARGE_DATA = 65_535;

export function randomId(): string {
  return randomBytes(16).toString('hex');
}

/** Another random ID that the same session could have. */
export function relatedId(id: string): string {
  return id.slice(0, SHARED_DIGITS) + randomId().slice(SHARED_DIGITS);
}

export function dataWith(note: string): string {
  return JSON.stringify({ v: 1, items: { note } });
}

/** Data of exactly `length` characters. */
export function dataOfLength(length: number): string {
  const room = length - dataWith('').length;
  return dataWith(randomBytes(room).toString('hex').slice(0, room));
}

export function newRecord(fields?: Partial<SessionRecord>): SessionRecord {
  return {
    session_id: randomId(),
    ip_address: '192.0.2.1',
    user_agent: 'checkStore',
    // The time is a little in the past, which shows up a store that writes its own.
    last_activity: Math.floor(Date.now() / 1000) - 10,
    user_data: dataWith(randomId()),
    ...fields,
  };
}

export function withNewData(record: SessionRecord): SessionRecord {
  return { ...record, user_data: dataWith(randomId()) };
}

/** The record after an ID change, which may well leave its data as it was. */
export function withNewId(record: SessionRecord): SessionRecord {
  const session_id = relatedId(record.session_id);
  return { ...record, session_id, last_activity: record.last_activity + 1 };
}

/** A record with the same data, under an ID that differs in its last digit alone. */
export function neighbourOf(record: SessionRecord): SessionRecord {
  const id = record.session_id;
  return { ...record, session_id: id.slice(0, -1) + (id.endsWith('0') ? '1' : '0') };
}

/** Says how the result of a read differs from `expected`, or gives undefined if it does not. */
export function difference(
  found: SessionRecord | undefined,
  expected: SessionRecord | undefined,
): string | undefined {
  if (!expected) return found ? 'a record, where there should be none' : undefined;
  if (!found) return 'no record, where there should be one';
  const field = FIELDS.find((name) => found[name] !== expected[name]);
  if (!field) return undefined;

  const [is, shouldBe]: unknown[] = [found[field], expected[field]];
  if (typeof is !== 'string' || typeof shouldBe !== 'string') {
    return `a record whose ${field} is ${describe(is)}, not ${describe(shouldBe)}`;
  }
  if (field === 'session_id') return 'a record with another session_id';
  let at = 0;
  while (is[at] === shouldBe[at]) at++;
  const excerpt = (text: string): string => JSON.stringify(text.slice(at, at + SHOWN));
  return (
    `a record whose ${field} has ${excerpt(is)} at position ${at}, not ${excerpt(shouldBe)} ` +
    `(length ${is.length}, expected ${shouldBe.length})`
  );
}

/** A short description of any value, which never holds a whole ID. */
export function describe(value: unknown): string {
  if (typeof value === 'string') return `the string ${JSON.stringify(value.slice(0, SHOWN))}`;
  if (typeof value === 'number' || typeof value === 'bigint') return `the ${typeof value} ${value}`;
  if (typeof value === 'boolean' || value === undefined || value === null) return String(value);
  return `an instance of ${value.constructor?.name ?? 'Object'}`;
}
