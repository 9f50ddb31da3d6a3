import { copyIn } from '../../model/copy-in';
import { copyOut, peek, type Json, type SizeLimit } from '../../model/values';
import type { Items } from '../items';
import { isPhpArray } from './push';

// Version 4's get() accepts paths, such as 'user.roles.0' and 'rows.*.id'. This file reads them.

/** Splits a path at its dots. `\.` is a dot inside a key. Trailing stars and spaces are dropped. */
export function splitPath(text: string): string[] {
  let end = text.length;
  while (end > 0 && '* '.includes(text[end - 1]!)) end--;
  const segments = text.slice(0, end).split(/(?<!\\)\./);
  return segments.filter(Boolean).map((segment) => segment.replaceAll('\\.', '.'));
}

/** Returns a copy of what a path leads to inside an item, or null. It copies no more than that. */
export function readPath(items: Items, key: string, path: string[]): Json {
  const liveValue = items.liveValues?.get(key);
  if (liveValue) return readLivePath(key, liveValue, path, items.request.sizeLimit);
  const item = items.use().view.contents.items.get(key);
  const found = followPath(peek(item), path);
  return copyOut(found);
}

/**
 * A live value is newer than its item, but may hold things that are not JSON yet, such as a Date.
 * This walks into it as far as it can, converts that part to JSON, and follows the rest there.
 */
function readLivePath(key: string, liveValue: object, path: string[], limit: SizeLimit): Json {
  const remaining = [...path];
  let part: unknown = liveValue;
  while (remaining.length > 0 && remaining[0] !== '*' && isObjectWithoutToJson(part)) {
    const segment = remaining.shift()!;
    part = getEntry(part, segment);
  }
  const json = peek(copyIn(key, part, limit));
  return remaining.length > 0 ? followPath(json, remaining) : json;
}

function followPath(value: Json, [segment, ...rest]: string[]): Json {
  if (segment === undefined || !isPhpArray(value)) return null;
  if (segment === '*') return followInEach(Object.values(value), rest);
  const entry = getEntry(value, segment) as Json;
  return rest.length > 0 ? followPath(entry, rest) : entry;
}

/**
 * Follows what comes after a star in every entry. As in PHP, a single match is returned alone, and
 * several matches keep their indexes, so they make an object if there is a gap between them.
 */
function followInEach(entries: Json[], path: string[]): Json {
  if (!entries.every(isPhpArray)) return null;
  const matches = entries
    .map((entry, index): [number, Json] => [index, followPath(entry, path)])
    .filter(([, match]) => match !== null);
  const values = matches.map(([, match]) => match);
  if (values.length < 2) return values[0] ?? null;
  const hasGap = matches.some(([index], position) => index !== position);
  return hasGap ? Object.fromEntries(matches) : values;
}

/** Returns a property, or null if JSON would leave it out, as it does an array's `length`. */
function getEntry(value: object, name: string): unknown {
  const isEntry = Object.prototype.propertyIsEnumerable.call(value, name);
  return isEntry ? (value as Record<string, unknown>)[name] : null;
}

function isObjectWithoutToJson(value: unknown): value is object {
  return typeof value === 'object' && value !== null && !('toJSON' in value);
}
