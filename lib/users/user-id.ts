import { isMap } from '../model/kinds';
import type { SessionState } from '../model/state';
import { peek } from '../model/values';

/** A user's ID as text, so that 7 and '7' are one user. Undefined if the value is no ID. */
export function toUser(value: unknown): string | undefined {
  if (typeof value === 'number') return Number.isFinite(value) ? String(value) : undefined;
  return typeof value === 'string' && value !== '' ? value : undefined;
}

/** Returns a function that tells who is signed in to a session, by `sess_user_key`. */
export function userReader(key: string): (state: SessionState) => string | undefined {
  const [itemKey = key, ...path] = key.split('.');
  return ({ contents: { items } }) => {
    // An item whose own key has dots comes before a path.
    if (items.has(key)) return toUser(peek(items.get(key)));
    let value: unknown = peek(items.get(itemKey));
    for (const name of path) {
      const hasEntry = (isMap(value) || Array.isArray(value)) && Object.hasOwn(value, name);
      value = hasEntry ? (value as Record<string, unknown>)[name] : undefined;
    }
    return toUser(value);
  };
}
