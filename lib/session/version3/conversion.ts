import type { Change } from '../../model/changes';
import { isFlashKey, MARKS, NEW_FLASH, OLD_FLASH, unexpiredTempItems } from '../../model/state';
import type { Contents } from '../../model/state';
import { copyOut, peek, type StoredValue } from '../../model/values';
import { editMarks, readMarks, type Mark } from './marks';

// A session in the native format does not say which version stored it, and a site may change
// `ci_version` while it exists. This file tells the two layouts of flashdata and tempdata apart,
// and converts each to the other.

/**
 * Versions 3 and 4 store this item when an app sets a key such as `flash:new:x`. It says that such
 * keys are ordinary items, and not version 2's flashdata.
 */
export const PLAIN_KEYS = '__ci_plain_keys';

export function hasVersion2Data({ items, temp }: Contents): boolean {
  if (temp) return true;
  for (const key of items.keys()) {
    if (isFlashKey(key)) return !items.has(PLAIN_KEYS);
  }
  return false;
}

/** Turns version 2's flashdata and tempdata into marked items. An item with the same key wins. */
export const fromVersion2: Change = editMarks((marks, contents) => {
  const { items } = contents;
  const addMarkedItem = (key: string, value: StoredValue, mark: Mark): void => {
    if (items.has(key)) return;
    items.set(key, value);
    marks.set(key, mark);
  };
  const convertFlashdata = (prefix: string, mark: Mark): void => {
    if (items.has(PLAIN_KEYS)) return;
    for (const [key, value] of [...items]) {
      if (!key.startsWith(prefix)) continue;
      items.delete(key);
      addMarkedItem(key.slice(prefix.length), value, mark);
    }
  };
  convertFlashdata(NEW_FLASH, 'new');
  convertFlashdata(OLD_FLASH, 'old');
  for (const [key, [value, lastSecond]] of unexpiredTempItems(contents)) {
    addMarkedItem(key, value, lastSecond);
  }
  contents.temp = undefined;
});

/** No tempdata ends before this Unix time, in 2001, so a smaller number is not a mark. */
const EARLIEST_MARK = 1e9;

/** Whether `__ci_vars` is what version 3 or 4 writes, and not an item of a version 2 app. */
function hasVersion3Marks(contents: Contents): boolean {
  // Only version 2 stores a tempdata map.
  if (contents.temp) return false;
  const marks = [...readMarks(contents)];
  const marksAnItem = marks.some(([key]) => contents.items.has(key));
  if (!marksAnItem) return false;
  const stored = peek(contents.items.get(MARKS)) as object;
  const holdsOnlyMarks = marks.length === Object.keys(stored).length;
  const isPlausible = (mark: Mark): boolean => typeof mark === 'string' || mark > EARLIEST_MARK;
  return holdsOnlyMarks && marks.every(([, mark]) => isPlausible(mark));
}

/** Turns marked items into version 2's flashdata and tempdata. */
export const toVersion2: Change = (contents) => {
  const { items } = contents;
  if (!hasVersion3Marks(contents)) {
    // `__ci_vars` is the app's own item. An empty tempdata map tells later requests so.
    contents.temp ??= new Map();
    return;
  }
  for (const [key, mark] of readMarks(contents)) {
    const value = items.get(key);
    if (value === undefined) continue;
    items.delete(key);
    if (typeof mark === 'number') {
      contents.temp ??= new Map();
      contents.temp.set(key, [copyOut(value), mark]);
    } else {
      const prefix = mark === 'new' ? NEW_FLASH : OLD_FLASH;
      items.set(prefix + key, value);
    }
  }
  items.delete(MARKS);
  items.delete(PLAIN_KEYS);
};
