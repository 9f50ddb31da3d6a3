import { isMap } from '../model/kinds';
import { isSame, type Json } from '../model/values';

type JsonObject = Record<string, Json>;

/**
 * A three-way merge: applies to `current` the edits that turned `before` into `after`. Where both
 * sides changed the same thing, `after` wins, because it is the later write.
 */
export function mergeEdits(before: Json, after: Json, current: Json): Json {
  if (isSame(before, after)) return current;
  if (Array.isArray(before) && Array.isArray(after) && Array.isArray(current)) {
    return mergeListEdits(before, after, current);
  }
  if (isMap(before) && isMap(after) && isMap(current)) {
    return mergeObjectEdits(before, after, current);
  }
  return after;
}

/** Two sets of edits to a list can be combined only if one of them did nothing but append. */
function mergeListEdits(before: Json[], after: Json[], current: Json[]): Json {
  const { length } = before;
  const startsAsBefore = (list: Json[]): boolean => isSame(list.slice(0, length), before);
  if (startsAsBefore(after)) return [...current, ...after.slice(length)];
  if (startsAsBefore(current)) return [...after, ...current.slice(length)];
  return after;
}

function mergeObjectEdits(before: JsonObject, after: JsonObject, current: JsonObject): Json {
  const oldEntries = new Map(Object.entries(before));
  const result = new Map(Object.entries(current));
  for (const name of oldEntries.keys()) {
    if (!Object.hasOwn(after, name)) result.delete(name);
  }
  for (const [name, entry] of Object.entries(after)) {
    const old = oldEntries.get(name);
    if (isSame(old, entry)) continue;
    const currentEntry = result.get(name) ?? null;
    const merged = old === undefined ? entry : mergeEdits(old, entry, currentEntry);
    result.set(name, merged);
  }
  return Object.fromEntries(result);
}
