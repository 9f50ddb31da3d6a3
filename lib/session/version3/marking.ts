import type { Items } from '../items';
import { toKeyList } from './arguments';
import { keysOfKind, removeMarks, setMarks, type Mark, type MarkKind } from './marks';

// The calls of versions 3 and 4 use these functions to read and change one request's marks.

export function markItems(items: Items, marks: [string, Mark][]): void {
  const request = items.use();
  const changes = marks.length > 0 ? [setMarks(marks)] : [];
  request.applyIfStarted(changes);
}

/** Marks the items only if `exists` is true of every one, and returns whether it was. */
export function markIfAllExist(
  items: Items,
  marks: [string, Mark][],
  exists: (key: string) => boolean,
): boolean {
  const allExist = marks.every(([key]) => exists(key));
  // This runs even with nothing to mark, so that a read-only session always throws.
  markItems(items, allExist ? marks : []);
  return allExist;
}

export function unmarkItems(items: Items, keys: unknown, kind: MarkKind): void {
  const request = items.use();
  const changes = removeMarks(request.view.contents, toKeyList(keys), kind);
  request.applyIfStarted(changes);
}

export function markedKeys(items: Items, kind: MarkKind): string[] {
  const { contents } = items.use().view;
  return keysOfKind(contents, kind);
}
