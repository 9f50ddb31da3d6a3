import { argumentError } from './errors';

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

/** A key with an optional value, or a map. A value left out is the empty string, as in PHP. */
export function toEntries(keyOrMap: unknown, rest: unknown[]): [string, unknown][] {
  if (isMap(keyOrMap)) return Object.entries(keyOrMap);
  if (typeof keyOrMap === 'object' && keyOrMap !== null) {
    throw argumentError(`Pass a key and a value, or a plain object, not ${kindOf(keyOrMap)}.`);
  }
  return [[toKey(keyOrMap), rest.length > 0 ? rest[0] : '']];
}

export function toTtl(ttl: unknown = 300): number {
  if (typeof ttl === 'number' && ttl > 0 && ttl <= Number.MAX_SAFE_INTEGER) return Math.ceil(ttl);
  throw argumentError('The ttl of set_tempdata() must be a number of seconds above 0.');
}

export function isMap(value: unknown): value is Record<string, unknown> {
  return Object.prototype.toString.call(value) === '[object Object]';
}

export function kindOf(value: unknown): string {
  if (value === null || value === undefined) return String(value);
  const kind =
    typeof value === 'object' ? Object.prototype.toString.call(value).slice(8, -1) : typeof value;
  return `${/^[aeiou]/i.test(kind) ? 'an' : 'a'} ${kind.toLowerCase()}`;
}
