import { kindOf, warnOnce } from '../model/errors';
import type { SessionState } from '../model/state';
import { isMap, peek } from '../model/values';

/** Tells who is signed in to a session. */
export type UserReader = (state: Pick<SessionState, 'contents'>) => string | undefined;

/** A user's ID as text, so that 7 and '7' are one user. Undefined if the value is no ID. */
export function toUser(value: unknown): string | undefined {
  if (typeof value === 'number') return Number.isFinite(value) ? String(value) : undefined;
  return typeof value === 'string' && value !== '' ? value : undefined;
}

/** The reader for this `sess_user_key`. */
export function userReader(key: string): UserReader {
  const [itemKey = key, ...path] = key.split('.');
  const valueIn = ({ items }: SessionState['contents']): unknown => {
    // An item whose own key has dots comes before a path.
    if (items.has(key)) return peek(items.get(key));
    let value: unknown = peek(items.get(itemKey));
    for (const name of path) {
      const hasEntry = (isMap(value) || Array.isArray(value)) && Object.hasOwn(value, name);
      value = hasEntry ? (value as Record<string, unknown>)[name] : undefined;
    }
    return value;
  };
  const read: UserReader = ({ contents }) => {
    const value = valueIn(contents);
    const user = toUser(value);
    if (user === undefined && looksSignedIn(value)) {
      warnOnce(read, 'SESSION_USER_KEY', adviceFor(key, value));
    }
    return user;
  };
  return read;
}

function looksSignedIn(value: unknown): value is object | true {
  return value === true || (typeof value === 'object' && Object.keys(value ?? {}).length > 0);
}

function adviceFor(key: string, value: object | true): string {
  const problem =
    `The item that sess_user_key names holds ${kindOf(value)} and not a user's ID, so list(), ` +
    'destroy() and sess_max_per_user miss this session.';
  if (!isMap(value)) return `${problem} Name an item that holds the ID as a number or a string.`;
  const idName = Object.keys(value).find((name) => /^(_|u|uu|user_?)?id$|^sub$/i.test(name));
  return `${problem} Name the ID inside it, as in sess_user_key: '${key}.${idName ?? 'id'}'.`;
}
