import { copyIn, copyOut, peek, type Json } from '../../model/values';
import type { Items } from '../items';
import { isPhpArray } from './push';

// The paths of version 4's get(), such as 'user.roles.0' and 'rows.*.id'.

/** The steps of a path. `\.` is a dot in a key, and a star at the end adds nothing. */
export function toPath(text: string): string[] {
  let end = text.length;
  while (end > 0 && '* '.includes(text[end - 1]!)) end--;
  const steps = text.slice(0, end).split(/(?<!\\)\./);
  return steps.filter(Boolean).map((step) => step.replaceAll('\\.', '.'));
}

/** A copy of what `steps` lead to inside an item. The rest of the item is not copied. */
export function readPath(items: Items, key: string, steps: string[]): Json {
  let live: unknown = items.live?.get(key);
  if (!live) return copyOut(follow(peek(items.use().view.contents.items.get(key)), steps));
  // A live value is newer than its item, but may hold things that are not JSON yet, such as a Date.
  const rest = [...steps];
  while (rest.length > 0 && rest[0] !== '*' && isPlain(live)) live = entryOf(live, rest.shift()!);
  const json = copyIn(key, live);
  return rest.length > 0 ? follow(json, rest) : json;
}

/** Follows a path, where `*` is every entry. One match of a star comes alone, not in a list. */
function follow(value: Json, [step, ...rest]: string[]): Json {
  if (step === undefined || !isPhpArray(value)) return null;
  if (step !== '*') {
    const entry = entryOf(value, step) as Json;
    return rest.length > 0 ? follow(entry, rest) : entry;
  }
  const entries = Object.values(value);
  if (!entries.every(isPhpArray)) return null;
  const matches = entries
    .map((entry, index): [number, Json] => [index, follow(entry, rest)])
    .filter(([, match]) => match !== null);
  if (matches.length < 2) return matches[0]?.[1] ?? null;
  const isList = matches.every(([index], place) => index === place);
  return isList ? matches.map(([, match]) => match) : Object.fromEntries(matches);
}

/** Null for what JSON would not have, such as an array's `length`. */
function entryOf(value: object, name: string): unknown {
  const isEntry = Object.prototype.propertyIsEnumerable.call(value, name);
  return isEntry ? (value as Record<string, unknown>)[name] : null;
}

function isPlain(value: unknown): value is object {
  return typeof value === 'object' && value !== null && !('toJSON' in value);
}
