import type { Change } from '../../model/changes';
import { randomHex } from '../../model/ids';
import { MARKS, type Contents } from '../../model/state';
import { EditedValue, isSame, peek, type Json, type StoredValue } from '../../model/values';

/*
 * In CodeIgniter 3 and 4, flashdata and tempdata are ordinary items that have a mark. The marks are
 * stored in the item `__ci_vars`, as in `{ notice: 'new', sms_code: 1700000000 }`. The steps are:
 *
 * 1. Setting flashdata marks the item 'new'. Setting tempdata marks it with its last Unix second.
 * 2. The next request changes 'new' to 'old'. `keep_flashdata()` changes it back.
 * 3. A request removes each item that it finds marked 'old', or marked with a time that has passed.
 *
 * Steps 2 and 3 run when the session is loaded, and again at the save on the record as it is then.
 *
 * What must stay true:
 * - A change edits single marks and never replaces them all, so that a parallel request's stay.
 * - A request ages only the flashdata that it loaded, and not what a parallel request set since.
 *   A message that is flashed again can have the same value and mark as before, so it gets a random
 *   token in `contents.flashTokens` to tell the two apart.
 */

/** The age of flashdata, or the last Unix second in which tempdata can be read. */
export type Mark = 'new' | 'old' | number;

export type MarkKind = 'flashdata' | 'tempdata';

export function kindOfMark(mark: Mark | undefined): MarkKind | undefined {
  if (mark === undefined) return undefined;
  return typeof mark === 'number' ? 'tempdata' : 'flashdata';
}

/** The value of the item `__ci_vars` after this request has changed it. */
class EditedMarks extends EditedValue {
  constructor(
    readonly marks: Map<string, Mark>,
    items: Map<string, StoredValue>,
  ) {
    super(items.get(MARKS), items);
  }

  toJSON(): Json {
    return Object.fromEntries(this.marks);
  }
}

const NO_MARKS: ReadonlyMap<string, Mark> = new Map();
const parsedMarksCache = new WeakMap<object, ReadonlyMap<string, Mark>>();

/** Returns the mark of each key. An entry of `__ci_vars` that is not a mark is ignored. */
export function readMarks({ items }: Contents): ReadonlyMap<string, Mark> {
  const stored = items.get(MARKS);
  if (stored instanceof EditedMarks) return stored.marks;
  if (typeof stored !== 'object' || stored === null) return NO_MARKS;
  let marks = parsedMarksCache.get(stored);
  if (!marks) {
    marks = parseMarks(peek(stored));
    parsedMarksCache.set(stored, marks);
  }
  return marks;
}

function parseMarks(json: Json): ReadonlyMap<string, Mark> {
  if (typeof json !== 'object' || json === null) return NO_MARKS;
  return new Map(Object.entries(json).filter(isMarkEntry));
}

function isMarkEntry(entry: [string, Json]): entry is [string, Mark] {
  const [key, mark] = entry;
  return key !== MARKS && (mark === 'new' || mark === 'old' || typeof mark === 'number');
}

/** Returns the keys that are marked as flashdata, or those that are marked as tempdata. */
export function keysOfKind(contents: Contents, kind: MarkKind): string[] {
  const keys: string[] = [];
  for (const [key, mark] of readMarks(contents)) {
    if (kindOfMark(mark) === kind) keys.push(key);
  }
  return keys;
}

/** Returns a change that runs `edit` on the marks as they are whenever the change is applied. */
export function editMarks(edit: (marks: Map<string, Mark>, contents: Contents) => void): Change {
  return (contents) => {
    const { items } = contents;
    const stored = items.get(MARKS);
    // The marks are copied at the first edit only, so that a loop of calls is not quadratic.
    const canEditInPlace = stored instanceof EditedMarks && stored.owner === items;
    const marks = canEditInPlace ? stored.marks : new Map(readMarks(contents));
    edit(marks, contents);
    if (marks.size === 0) items.delete(MARKS);
    else items.set(MARKS, new EditedMarks(marks, items));
  };
}

/** Returns a change that marks items. It skips any item that no longer exists. */
export function setMarks(newMarks: [string, Mark][]): Change {
  const token = randomHex(8);
  return editMarks((marks, contents) => {
    for (const [key, mark] of newMarks) {
      if (!contents.items.has(key)) continue;
      const isFlashedAgain = mark === 'new' && marks.get(key) === 'old';
      if (isFlashedAgain) {
        contents.flashTokens ??= new Map();
        contents.flashTokens.set(key, token);
      }
      marks.set(key, mark);
    }
  });
}

/** Returns the changes that remove these keys' marks of one kind. The items themselves stay. */
export function removeMarks(contents: Contents, keys: string[], kind: MarkKind): Change[] {
  const currentMarks = readMarks(contents);
  const hasMarkToRemove = keys.some((key) => kindOfMark(currentMarks.get(key)) === kind);
  if (!hasMarkToRemove) return [];
  const change = editMarks((marks) => {
    for (const key of keys) {
      if (kindOfMark(marks.get(key)) === kind) marks.delete(key);
    }
  });
  return [change];
}

/**
 * Returns the change for steps 2 and 3 at the top of this file, or undefined if `isDue` is true of
 * no mark. `loaded` is the session as this request loaded it.
 */
export function ageMarks(loaded: Contents, isDue: (mark: Mark) => boolean): Change | undefined {
  if (!loaded.items.has(MARKS)) return undefined;
  const dueItems = [...readMarks(loaded)]
    .filter(([, mark]) => isDue(mark))
    .map(([key, mark]) => ({
      key,
      mark,
      value: loaded.items.get(key),
      token: loaded.flashTokens?.get(key),
    }));
  if (dueItems.length === 0) return undefined;
  return editMarks((marks, { items, flashTokens }) => {
    for (const { key, mark, value, token } of dueItems) {
      // A parallel request has aged this item already, or has given it another mark.
      if (marks.get(key) !== mark) continue;
      if (mark === 'new') {
        const wasFlashedAgain = flashTokens?.get(key) !== token || !isSame(items.get(key), value);
        if (wasFlashedAgain) continue;
        marks.set(key, 'old');
      } else {
        marks.delete(key);
        items.delete(key);
      }
      flashTokens?.delete(key);
    }
  });
}
