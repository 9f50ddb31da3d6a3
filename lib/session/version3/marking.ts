import { argumentError } from '../../model/errors';
import { isMap } from '../../model/kinds';
import { unixNow } from '../../model/state';
import { toKey } from '../arguments';
import type { Items } from '../items';
import { removeMarks, setMarks, type Mark, type MarkKind } from './marks';

// The forms in which versions 3 and 4 take keys and times, and the marking that both do.

/** A key or a list of keys. PHP walks through a map too, and takes its values. */
export function toKeyList(keys: unknown): string[] {
  if (!isMap(keys)) return [keys].flat().map(toKey);
  return Object.values(keys).flatMap((key) =>
    /^(string|number)$/.test(typeof key) ? toKey(key) : [],
  );
}

/** PHP adds a numeric string as a number, and null as 0. */
export function toLastSecond(ttl: unknown = 300): number {
  const seconds = ttl === null || (typeof ttl === 'string' && ttl.trim()) ? Number(ttl) : ttl;
  if (typeof seconds === 'number' && Math.abs(seconds) < 2 ** 52)
    return unixNow() + Math.ceil(seconds);
  throw argumentError('The ttl of tempdata must be a number of seconds.');
}

/** Marks all of the items or, unless each of them `exists`, none. */
export function markAll(
  items: Items,
  marks: [string, Mark][],
  exists: (key: string) => boolean,
): boolean {
  const isPossible = marks.every(([key]) => exists(key));
  items.change(false, () => (isPossible && marks.length > 0 ? [setMarks(marks)] : []));
  return isPossible;
}

export function unmark(items: Items, keys: unknown, kind: MarkKind): void {
  items.change(false, (_, { contents }) => removeMarks(contents, toKeyList(keys), kind));
}
