import { argumentError } from '../model/errors';
import { isMap, kindOf } from '../model/kinds';

// The forms in which CodeIgniter's calls take keys and values.

export function toKey(key: unknown): string {
  if (typeof key === 'string') return key;
  if (typeof key === 'number') return String(key);
  throw argumentError(`A session key must be a string, not ${kindOf(key)}.`);
}

/** A key, a list of keys, or a map whose keys count. */
export function toKeys(keys: unknown): string[] {
  if (Array.isArray(keys)) return keys.map(toKey);
  return isMap(keys) ? Object.keys(keys) : [toKey(keys)];
}

/** A key with an optional value, or a map. */
export function toEntries(keyOrMap: unknown, value: unknown): [string, unknown][] {
  if (isMap(keyOrMap)) return Object.entries(keyOrMap);
  if (typeof keyOrMap === 'object' && keyOrMap !== null) {
    throw argumentError(`Pass a key and a value, or a plain object, not ${kindOf(keyOrMap)}.`);
  }
  return [[toKey(keyOrMap), value]];
}
