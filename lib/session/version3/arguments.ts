import { argumentError } from '../../model/errors';
import { unixNow } from '../../model/state';
import { isMap } from '../../model/values';
import { toKey } from '../arguments';

// Versions 3 and 4 accept keys and times in other forms than version 2 does.

/** Accepts one key or an array of keys. Of a plain object it takes the values, as PHP does. */
export function toKeyList(keys: unknown): string[] {
  if (!isMap(keys)) return [keys].flat().map(toKey);
  return Object.values(keys)
    .filter((key) => typeof key === 'string' || typeof key === 'number')
    .map(toKey);
}

/** Converts a ttl to the last Unix second in which the tempdata can be read. */
export function toLastSecond(ttl: unknown = 300): number {
  // PHP's arithmetic treats a numeric string as a number, and null as 0.
  const needsConversion = ttl === null || (typeof ttl === 'string' && ttl.trim() !== '');
  const seconds = needsConversion ? Number(ttl) : ttl;
  if (typeof seconds === 'number' && Math.abs(seconds) < 2 ** 52) {
    return unixNow() + Math.ceil(seconds);
  }
  throw argumentError('The ttl of tempdata must be a number of seconds.');
}
