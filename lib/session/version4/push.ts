import type { Change } from '../../model/changes';
import { copyOut, EditedValue, peek, phpLists, setOwn } from '../../model/values';
import type { Json, StoredValue } from '../../model/values';
import type { Items } from '../items';

// Version 4's push(), which is PHP's array_merge(): numbered entries are counted afresh, and a name
// takes its later value.

/** PHP has one kind of array, which is a list or an object here. */
type PhpArray = Json[] | { [key: string]: Json };

interface Merged {
  array: PhpArray;
  /** The number that the next numbered entry gets. */
  count: number;
}

/** An item that this request has pushed to. */
class PushedArray extends EditedValue {
  constructor(
    readonly merged: Merged,
    previous: StoredValue | undefined,
    items: Map<string, StoredValue>,
  ) {
    super(previous, items);
  }

  toJSON(): Json {
    return copyOut(this.merged.array);
  }

  override peek(): Json {
    return this.merged.array;
  }
}

export function isPhpArray(value: unknown): value is PhpArray {
  return typeof value === 'object' && value !== null;
}

/** Merges `given` into an item. As in PHP, an item that is not an array is left alone. */
export function push(items: Items, key: string, given: PhpArray): void {
  const handle = items.use();
  const { contents } = handle.view;
  // From the second push on, a live value gets the same entries, and need not be compared first.
  const isRepeat = contents.items.get(key) instanceof PushedArray;
  const live = isRepeat ? items.live?.writable(key) : undefined;
  const isAppended = live !== undefined && suits(given, live);
  if (!isAppended && (!isRepeat || items.live?.get(key))) items.live?.collect(key);
  if (!isPhpArray(peek(contents.items.get(key)))) return handle.change([], true);

  // The format refuses here what it could not store.
  const added = peek(contents.encodeValue(key, given)) as PhpArray;
  handle.change([mergeInto(key, added)], true);
  if (!isAppended) return items.live?.afterUpdate(key);
  append({ array: live, count: Array.isArray(live) ? live.length : 0 }, copyOut(added) as PhpArray);
  items.live?.afterAppend(key);
}

/** Whether `added` has only numbered entries for a list, or only named ones for an object. */
function suits(added: PhpArray, target: object): target is PhpArray {
  return Object.keys(added).every((name) => isNumbered(name) === Array.isArray(target));
}

function mergeInto(key: string, added: PhpArray): Change {
  return ({ items }) => {
    const stored = items.get(key);
    const current = peek(stored);
    if (!isPhpArray(current)) return;
    const isOwn = stored instanceof PushedArray && stored.owner === items;
    const merged = isOwn ? stored.merged : renumbered(current);
    append(merged, added);
    items.set(key, new PushedArray(merged, stored, items));
  };
}

function renumbered(array: PhpArray): Merged {
  const list: Json[] = [];
  if (Array.isArray(array) && phpLists.has(array)) phpLists.add(list);
  const merged = { array: list, count: 0 };
  append(merged, array);
  return merged;
}

function append(merged: Merged, added: PhpArray): void {
  for (const [name, entry] of Object.entries(added)) {
    if (!isNumbered(name) && Array.isArray(merged.array)) {
      merged.array = Object.fromEntries(Object.entries(merged.array));
    }
    const place = isNumbered(name) ? String(merged.count++) : name;
    setOwn(merged.array as Record<string, Json>, place, entry);
  }
}

function isNumbered(name: string): boolean {
  return /^(0|-?[1-9]\d*)$/.test(name);
}
