import type { Change } from '../../model/changes';
import { randomHex } from '../../model/ids';
import { MARKS, type Contents } from '../../model/state';
import { EditedValue, isSame, peek, type Json, type StoredValue } from '../../model/values';

/** Flashdata's age, or tempdata's last second. */
export type Mark = 'new' | 'old' | number;

export type MarkKind = 'flashdata' | 'tempdata';

export function kindOfMark(mark: Mark | undefined): MarkKind | undefined {
  return mark === undefined ? undefined : typeof mark === 'number' ? 'tempdata' : 'flashdata';
}

/** The item `__ci_vars`, once this request has changed it. */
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
const parsedMarks = new WeakMap<object, ReadonlyMap<string, Mark>>();

/** The mark of each key. An entry of `__ci_vars` that is not a mark is ignored. */
export function readMarks({ items }: Contents): ReadonlyMap<string, Mark> {
  const stored = items.get(MARKS);
  if (stored instanceof EditedMarks) return stored.marks;
  if (typeof stored !== 'object' || stored === null) return NO_MARKS;
  let marks = parsedMarks.get(stored);
  if (!marks) {
    const all = peek(stored);
    marks = new Map(typeof all === 'object' && all ? Object.entries(all).filter(isMarkEntry) : []);
    parsedMarks.set(stored, marks);
  }
  return marks;
}

function isMarkEntry(entry: [string, Json]): entry is [string, Mark] {
  const [key, mark] = entry;
  return key !== MARKS && (mark === 'new' || mark === 'old' || typeof mark === 'number');
}

export function markedKeys(contents: Contents, kind: MarkKind): string[] {
  return [...readMarks(contents)].flatMap(([key, mark]) =>
    kindOfMark(mark) === kind ? [key] : [],
  );
}

/** A change to single marks, so that those of parallel requests land beside it. */
export function editMarks(edit: (marks: Map<string, Mark>, contents: Contents) => void): Change {
  return (contents) => {
    const { items } = contents;
    const stored = items.get(MARKS);
    const isOwn = stored instanceof EditedMarks && stored.owner === items;
    const marks = isOwn ? stored.marks : new Map(readMarks(contents));
    edit(marks, contents);
    if (marks.size === 0) items.delete(MARKS);
    else items.set(MARKS, new EditedMarks(marks, items));
  };
}

export function setMarks(given: [string, Mark][]): Change {
  // A message that is flashed again looks just as it did before it was shown.
  const stamp = randomHex(8);
  return editMarks((marks, contents) => {
    for (const [key, mark] of given.filter(([key]) => contents.items.has(key))) {
      if (mark === 'new' && marks.get(key) === 'old')
        (contents.stamps ??= new Map()).set(key, stamp);
      marks.set(key, mark);
    }
  });
}

export function removeMarks(contents: Contents, keys: string[], kind: MarkKind): Change[] {
  const present = readMarks(contents);
  if (!keys.some((key) => kindOfMark(present.get(key)) === kind)) return [];
  return [
    editMarks((marks) => {
      for (const key of keys) if (kindOfMark(marks.get(key)) === kind) marks.delete(key);
    }),
  ];
}

/** Makes new flashdata old, and removes the rest, of those that no other request has touched since. */
export function advanceMarks(seen: Contents, isDue: (mark: Mark) => boolean): Change | undefined {
  if (!seen.items.has(MARKS)) return undefined;
  const due = [...readMarks(seen)]
    .filter(([, mark]) => isDue(mark))
    .map(([key, mark]) => ({
      key,
      mark,
      value: seen.items.get(key),
      stamp: seen.stamps?.get(key),
    }));
  if (due.length === 0) return undefined;
  return editMarks((marks, { items, stamps }) => {
    for (const { key, mark, value, stamp } of due) {
      if (marks.get(key) !== mark) continue;
      if (mark === 'new' && (stamps?.get(key) !== stamp || !isSame(items.get(key), value)))
        continue;
      stamps?.delete(key);
      if (mark === 'new') marks.set(key, 'old');
      else if (marks.delete(key)) items.delete(key);
    }
  });
}
