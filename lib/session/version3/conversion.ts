import type { Change } from '../../model/changes';
import { liveTempItems, MARKS, type Contents } from '../../model/state';
import { copyOut, peek, type StoredValue } from '../../model/values';
import { isFlashKey, NEW_FLASH, OLD_FLASH } from '../version2/flash-keys';
import { editMarks, readMarks, type Mark } from './marks';

// A native session does not record its version, so a site can change ci_version under it.

/** An item that says that keys like version 2's flashdata were set as ordinary ones. */
export const PLAIN_KEYS = '__ci_plain_keys';

export function hasVersion2Data({ items, temp }: Contents): boolean {
  if (temp) return true;
  for (const key of items.keys()) if (isFlashKey(key)) return !items.has(PLAIN_KEYS);
  return false;
}

/** Where a key is taken, the ordinary item stays. */
export const fromVersion2: Change = editMarks((marks, contents) => {
  const { items } = contents;
  const adopt = (key: string, value: StoredValue, mark: Mark): void => {
    if (items.has(key)) return;
    items.set(key, value);
    marks.set(key, mark);
  };
  for (const [prefix, mark] of [
    [NEW_FLASH, 'new'],
    [OLD_FLASH, 'old'],
  ] as const) {
    for (const [key, value] of items.has(PLAIN_KEYS) ? [] : [...items]) {
      if (key.startsWith(prefix) && items.delete(key)) adopt(key.slice(prefix.length), value, mark);
    }
  }
  for (const [key, [value, lastSecond]] of liveTempItems(contents)) adopt(key, value, lastSecond);
  contents.temp = undefined;
});

/** No tempdata ends before this Unix time, in 2001, so a smaller number is not a mark. */
const EARLIEST_MARK = 1e9;

/** Whether `__ci_vars` is what version 3 or 4 writes, and not an item of a version 2 app. */
function hasRealMarks(contents: Contents): boolean {
  const marks = [...readMarks(contents)];
  if (contents.temp || !marks.some(([key]) => contents.items.has(key))) return false;
  const entryCount = Object.keys(peek(contents.items.get(MARKS)) as object).length;
  const isPlausible = (mark: Mark): boolean => typeof mark === 'string' || mark > EARLIEST_MARK;
  return marks.length === entryCount && marks.every(([, mark]) => isPlausible(mark));
}

export const toVersion2: Change = (contents) => {
  const { items } = contents;
  if (!hasRealMarks(contents)) {
    // See keepsEmptyTemp().
    contents.temp ??= new Map();
    return;
  }
  for (const [key, mark] of readMarks(contents)) {
    const value = items.get(key);
    if (value === undefined) continue;
    items.delete(key);
    if (typeof mark === 'number') (contents.temp ??= new Map()).set(key, [copyOut(value), mark]);
    else items.set((mark === 'new' ? NEW_FLASH : OLD_FLASH) + key, value);
  }
  items.delete(MARKS);
  items.delete(PLAIN_KEYS);
};
