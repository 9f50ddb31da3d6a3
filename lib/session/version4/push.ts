import { setItem, type Change } from '../../model/changes';
import { copyOut, EditedValue, OversizedValue, peek, phpLists, setOwn } from '../../model/values';
import type { Json, StoredValue } from '../../model/values';
import type { Items } from '../items';

// Version 4's push() works like PHP's array_merge(). Numbered entries are renumbered from 0, and a
// named entry replaces an earlier one with the same name.

/** PHP has one kind of array, which is a list or an object here. */
type PhpArray = Json[] | { [key: string]: Json };

/** An array that entries are being appended to. */
interface ArrayBuilder {
  array: PhpArray;
  /** The number that the next numbered entry gets. */
  nextIndex: number;
}

/** The value of an item after this request has pushed to it. */
class PushedArray extends EditedValue {
  constructor(
    readonly builder: ArrayBuilder,
    previous: StoredValue | undefined,
    items: Map<string, StoredValue>,
  ) {
    super(previous, items);
  }

  toJSON(): Json {
    return copyOut(this.builder.array);
  }

  override peek(): Json {
    return this.builder.array;
  }
}

export function isPhpArray(value: unknown): value is PhpArray {
  return typeof value === 'object' && value !== null;
}

/** Merges `given` into an item. As in PHP, an item that is not an array is left alone. */
export function push(items: Items, key: string, given: PhpArray | OversizedValue): void {
  const request = items.use();
  const { contents } = request.view;
  const { liveValues } = items;

  if (given instanceof OversizedValue) {
    const isArray = isPhpArray(peek(contents.items.get(key)));
    return request.apply(isArray ? [setItem(contents, key, given)] : []);
  }

  // Writing a live value back compares all of it, which would make a loop of pushes quadratic. So
  // from the second push on, the same entries are appended to the live value if possible.
  const isRepeatedPush = contents.items.get(key) instanceof PushedArray;
  const writable = isRepeatedPush ? liveValues?.getWritable(key) : undefined;
  const appendsToLiveValue = writable !== undefined && canAppendInPlace(given, writable);
  if (!appendsToLiveValue) {
    const needsWriteBack = !isRepeatedPush || liveValues?.get(key) !== undefined;
    if (needsWriteBack) liveValues?.writeBack(key);
  }

  const current = peek(contents.items.get(key));
  if (!isPhpArray(current)) {
    // There is nothing to change, but a read-only session must still throw.
    request.apply([]);
    return;
  }

  // Encoding throws now, in the route, if the format could not store the entries.
  const added = peek(contents.encodeValue(key, given)) as PhpArray;
  request.apply([mergeInto(key, added)]);

  if (appendsToLiveValue) {
    const nextIndex = Array.isArray(writable) ? writable.length : 0;
    append({ array: writable, nextIndex }, copyOut(added) as PhpArray);
    liveValues?.afterAppend(key);
  } else {
    liveValues?.afterUpdate(key);
  }
}

/** Whether `added` has only numbered entries for a list, or only named ones for an object. */
function canAppendInPlace(added: PhpArray, target: object): target is PhpArray {
  return Object.keys(added).every((name) => isNumbered(name) === Array.isArray(target));
}

function mergeInto(key: string, added: PhpArray): Change {
  return ({ items }) => {
    const stored = items.get(key);
    const current = peek(stored);
    if (!isPhpArray(current)) return;
    const canEditInPlace = stored instanceof PushedArray && stored.owner === items;
    const builder = canEditInPlace ? stored.builder : copyAndRenumber(current);
    append(builder, added);
    items.set(key, new PushedArray(builder, stored, items));
  };
}

function copyAndRenumber(array: PhpArray): ArrayBuilder {
  const list: Json[] = [];
  if (Array.isArray(array) && phpLists.has(array)) phpLists.add(list);
  const builder = { array: list, nextIndex: 0 };
  append(builder, array);
  return builder;
}

function append(builder: ArrayBuilder, added: PhpArray): void {
  for (const [name, entry] of Object.entries(added)) {
    if (!isNumbered(name) && Array.isArray(builder.array)) {
      // A list cannot hold a named entry, so it becomes an object.
      builder.array = Object.fromEntries(Object.entries(builder.array));
    }
    const entries = builder.array as Record<string, Json>;
    if (isNumbered(name)) {
      setOwn(entries, String(builder.nextIndex), entry);
      builder.nextIndex += 1;
    } else {
      setOwn(entries, name, entry);
    }
  }
}

/** Whether a key is a whole number, which PHP treats as an index and not as a name. */
function isNumbered(name: string): boolean {
  return /^(0|-?[1-9]\d*)$/.test(name);
}
