import { argumentError, kindOf } from '../model/errors';
import { isMap } from '../model/values';

// CodeIgniter's calls accept keys and values in several forms. These functions check what a route
// passed, and convert it to one form.

/** Checks a key. A number is accepted too, as it is in PHP. */
export function toKey(key: unknown): string {
  if (typeof key === 'string') return key;
  if (typeof key === 'number') return String(key);
  throw argumentError(`A session key must be a string, not ${kindOf(key)}.`);
}

/** Accepts one key, an array of keys, or a plain object whose values are ignored. */
export function toKeys(keys: unknown): string[] {
  if (Array.isArray(keys)) return keys.map(toKey);
  return isMap(keys) ? Object.keys(keys) : [toKey(keys)];
}

/** Accepts a key and its value, or a plain object of several items. */
export function toEntries(keyOrMap: unknown, value: unknown): [string, unknown][] {
  // On a huge object, this is much faster than Object.entries().
  if (isMap(keyOrMap)) return Object.keys(keyOrMap).map((key) => [key, keyOrMap[key]]);
  if (typeof keyOrMap === 'object' && keyOrMap !== null) {
    throw argumentError(`Pass a key and a value, or a plain object, not ${kindOf(keyOrMap)}.`);
  }
  return [[toKey(keyOrMap), value]];
}
