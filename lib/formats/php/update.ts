// The app sees a PHP value as JSON data, which has no classes, private properties or references.
// When the app sets an item again, this file builds the new PHP value from the old one, so that PHP
// still finds those things in every part that the app did not change.
import { itemError } from '../../model/errors';
import { isSame, type Json } from '../../model/values';
import type { Charset } from './charset';
import { PhpNode } from './parse';
import { keyName, toPlain } from './plain';
import { keyNode, stringNode, toNode } from './serialize';

/** What an update needs to know of its item. */
interface ItemContext extends Pick<Charset, 'encode' | 'decode'> {
  key: string;
}

/** An entry of the old array or object. */
interface OldEntry {
  /** The key as the app sees it. */
  name: string;
  key: PhpNode;
  node: PhpNode;
  /** The value as the app sees it, in JSON. */
  json: string;
}

type NewEntry = [name: string, value: Json];

/** Converts `value` to PHP's notation. What it shares with `old` keeps its order, class and bytes. */
export function updateNode(old: PhpNode | undefined, value: Json, codec: ItemContext): PhpNode {
  if (!old) return toNode(value, codec.encode);
  if (isSame(toPlain(old, codec.decode), value)) return old;
  const container = old.target ?? old;
  if (old.isCycle || !container.entries || typeof value !== 'object' || value === null) {
    return toNode(value, codec.encode);
  }

  const oldEntries = container.entries.map(([key, node]): OldEntry => {
    const json = JSON.stringify(toPlain(node, codec.decode));
    const name = codec.decode(keyName(container.type, key));
    return { name, key, node, json };
  });
  const isList = Array.isArray(value);
  const wasObject = container.type === 'O';
  // A value that does not resemble the old object must not get that object's class.
  if (wasObject && (isList || !mayBeSameObject(oldEntries, value))) {
    return toNode(value, codec.encode);
  }

  const newEntries = Object.entries(value);
  const oldByName = new Map(oldEntries.map((entry) => [entry.name, entry]));
  const matches = matchEntries(newEntries, oldByName, { isList });
  const createKey = wasObject ? stringNode : keyNode;
  const ordered = isList ? newEntries : inPhpOrder(newEntries, oldEntries);
  const updated = ordered.map(([name, newValue]): [PhpNode, PhpNode] => {
    const oldEntry = oldByName.get(name);
    const node = updateNode(matches.get(name)?.node, newValue, codec);
    if (oldEntry && mayHaveTypes(container)) assertKeepsClass(codec.key, oldEntry, node);
    return [oldEntry?.key ?? createKey(codec.encode(name)), node];
  });
  // The app cannot see a parent class's private property if a later one has the same name.
  const shadowed = oldEntries
    .filter((entry) => oldByName.get(entry.name) !== entry)
    .map(({ key, node }): [PhpNode, PhpNode] => [key, node]);

  const entries = [...shadowed, ...updated];
  const textWithNewCount = container.text.replace(/\d+:\{$/, `${entries.length}:{`);
  const node = new PhpNode(container.type, textWithNewCount);
  node.entries = entries;
  node.original = container;
  return node;
}

/** Whether a container is an object of a class that can declare the types of its properties. */
function mayHaveTypes({ type, text }: PhpNode): boolean {
  return type === 'O' && !text.startsWith('O:8:"stdClass"');
}

/**
 * Throws if a property that held an enum or an object would now hold something else. The record does
 * not say whether the property has a type. If it has, PHP would fail on every page of this session.
 */
function assertKeepsClass(key: string, old: OldEntry, updated: PhpNode): void {
  const before = old.node.target ?? old.node;
  const isKept = updated === old.node || updated.original === before;
  if (isKept || !['E', 'O', 'C'].includes(before.type)) return;
  throw itemError(
    key,
    `PHP keeps ${before.type === 'E' ? 'an enum' : 'an object'} in its property ` +
      `${JSON.stringify(old.name)}, and may be unable to read the session with another kind of ` +
      'value there. Change that property in PHP, or store the value in an item of its own.',
  );
}

/** Whether the old object and `value` share a property's name, or one of them has no properties. */
function mayBeSameObject(oldEntries: OldEntry[], value: object): boolean {
  const isEitherEmpty = oldEntries.length === 0 || Object.keys(value).length === 0;
  return isEitherEmpty || oldEntries.some(({ name }) => Object.hasOwn(value, name));
}

/** Finds, for each new entry's name, the old entry that it came from. No old entry is used twice. */
function matchEntries(
  newEntries: NewEntry[],
  oldByName: Map<string, OldEntry>,
  { isList }: { isList: boolean },
): Map<string, OldEntry> {
  const matches = new Map<string, OldEntry>();
  const unmatched = new Set(oldByName.values());
  const matchRemaining = (find: (name: string, value: Json) => OldEntry | undefined): void => {
    for (const [name, value] of newEntries) {
      if (matches.has(name)) continue;
      const old = find(name, value);
      if (!old || !unmatched.has(old)) continue;
      unmatched.delete(old);
      matches.set(name, old);
    }
  };

  // First match by key. A list's entries may have shifted, so there the value must be equal too.
  matchRemaining((name, value) => {
    const old = oldByName.get(name);
    return !isList || old?.json === JSON.stringify(value) ? old : undefined;
  });
  // Then match equal values that are now under another key.
  const byJson = groupInReverse(unmatched, (old) => old.json);
  matchRemaining((_, value) => byJson.get(JSON.stringify(value))?.pop());
  if (!isList) return matches;

  // A list's other entries were edited. Match them by the keys inside them, and lastly by position.
  const byKeys = groupInReverse(unmatched, (old) => keysAsText(JSON.parse(old.json) as Json));
  matchRemaining((_, value) => byKeys.get(keysAsText(value))?.pop());
  matchRemaining((name) => oldByName.get(name));
  return matches;
}

/** Groups entries by a label. Each group is reversed, so that `pop()` gives its earliest entry. */
function groupInReverse(
  entries: Set<OldEntry>,
  labelOf: (entry: OldEntry) => string,
): Map<string, OldEntry[]> {
  const groups = new Map<string, OldEntry[]>();
  for (const entry of [...entries].reverse()) {
    const label = labelOf(entry);
    const group = groups.get(label);
    if (group) group.push(entry);
    else groups.set(label, [entry]);
  }
  return groups;
}

function keysAsText(value: Json): string {
  return typeof value === 'object' && value !== null ? JSON.stringify(Object.keys(value)) : '';
}

/**
 * JavaScript sorts an object's whole-number keys, and PHP does not. If there are such keys, this
 * restores the old order, with new keys last.
 */
function inPhpOrder(newEntries: NewEntry[], oldEntries: OldEntry[]): NewEntry[] {
  const hasNumberKey = newEntries.some(([name]) => /^\d+$/.test(name));
  if (!hasNumberKey) return newEntries;
  const positions = new Map(oldEntries.map(({ name }, position) => [name, position]));
  const positionOf = (name: string): number => positions.get(name) ?? oldEntries.length;
  return newEntries.toSorted(([a], [b]) => positionOf(a) - positionOf(b));
}
