import { isMap } from '../model/kinds';
import { isSame, type Json } from '../model/values';

type JsonObject = Record<string, Json>;

/**
 * Repeats on `current` the edits that turned `before` into `after`. Where both sides changed the
 * same thing, `after` wins, as the later write.
 */
export function repeatEdits(before: Json, after: Json, current: Json): Json {
  if (isSame(before, after)) return current;
  if (Array.isArray(before) && Array.isArray(after) && Array.isArray(current)) {
    return repeatListEdits(before, after, current);
  }
  if (isMap(before) && isMap(after) && isMap(current)) {
    return repeatObjectEdits(before, after, current);
  }
  return after;
}

/** Two sets of edits to a list can be combined only if one of them did nothing but append. */
function repeatListEdits(before: Json[], after: Json[], current: Json[]): Json {
  const { length } = before;
  if (isSame(after.slice(0, length), before)) return [...current, ...after.slice(length)];
  if (isSame(current.slice(0, length), before)) return [...after, ...current.slice(length)];
  return after;
}

function repeatObjectEdits(before: JsonObject, after: JsonObject, current: JsonObject): Json {
  const oldEntries = new Map(Object.entries(before));
  const result = new Map(Object.entries(current));
  for (const name of oldEntries.keys()) {
    if (!Object.hasOwn(after, name)) result.delete(name);
  }
  for (const [name, entry] of Object.entries(after)) {
    const old = oldEntries.get(name);
    if (isSame(old, entry)) continue;
    result.set(name, old === undefined ? entry : repeatEdits(old, entry, result.get(name) ?? null));
  }
  return Object.fromEntries(result);
}
