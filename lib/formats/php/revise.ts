import { isSame, type Json } from '../../model/values';
import type { Charset } from './charset';
import { PhpNode } from './parse';
import { nameOf, toPlain } from './plain';
import { keyNode, stringNode, toNode } from './serialize';

type Coder = Pick<Charset, 'encode' | 'decode'>;

interface Part {
  name: string;
  key: PhpNode;
  node: PhpNode;
  /** The JSON of its plain form. */
  text: string;
}

/** `value` in PHP's notation. What it has in common with `old` keeps its order, class and bytes. */
export function revise(old: PhpNode | undefined, value: Json, coder: Coder): PhpNode {
  if (!old) return toNode(value, coder.encode);
  if (isSame(toPlain(old, coder.decode), value)) return old;
  const source = old.target ?? old;
  if (old.isCycle || !source.entries || typeof value !== 'object' || value === null) {
    return toNode(value, coder.encode);
  }
  const parts = source.entries.map(([key, node]): Part => {
    const text = JSON.stringify(toPlain(node, coder.decode));
    return { name: coder.decode(nameOf(source.type, key)), key, node, text };
  });
  const given = Object.entries(value);
  const isAnotherObject =
    source.type === 'O' && (Array.isArray(value) || !haveOneInCommon(parts, value));
  if (isAnotherObject) return toNode(value, coder.encode);

  const named = new Map(parts.map((part) => [part.name, part]));
  const origins = findOrigins(given, named, Array.isArray(value));
  const newKey = source.type === 'O' ? stringNode : keyNode;
  const ordered = Array.isArray(value) ? given : inPhpOrder(given, parts);
  const entries = ordered.map(([name, entry]): [PhpNode, PhpNode] => [
    named.get(name)?.key ?? newKey(coder.encode(name)),
    revise(origins.get(name)?.node, entry, coder),
  ]);
  // A parent class's private property may be hidden behind another of the same name.
  const hidden = parts.filter((part) => named.get(part.name) !== part);
  entries.unshift(...hidden.map(({ key, node }): [PhpNode, PhpNode] => [key, node]));

  const node = new PhpNode(source.type, source.text.replace(/\d+:\{$/, `${entries.length}:{`));
  return Object.assign(node, { entries, revises: source });
}

function haveOneInCommon(parts: Part[], value: object): boolean {
  const isEmpty = parts.length === 0 || Object.keys(value).length === 0;
  return isEmpty || parts.some(({ name }) => Object.hasOwn(value, name));
}

/** The old part behind each entry: its namesake, or else one that has moved to another key. */
function findOrigins(
  given: [string, Json][],
  named: Map<string, Part>,
  isList: boolean,
): Map<string, Part> {
  const origins = new Map<string, Part>();
  const free = new Set(named.values());
  const pair = (find: (name: string, entry: Json) => Part | undefined): void => {
    for (const [name, entry] of given) {
      const part = origins.has(name) ? undefined : find(name, entry);
      if (part && free.delete(part)) origins.set(name, part);
    }
  };
  pair((name, entry) => {
    const part = named.get(name);
    return !isList || part?.text === JSON.stringify(entry) ? part : undefined;
  });
  const groupFree = (label: (part: Part) => string): Map<string, Part[]> => {
    const groups = new Map<string, Part[]>();
    for (const part of [...free].reverse()) {
      if (!groups.get(label(part))?.push(part)) groups.set(label(part), [part]);
    }
    return groups;
  };
  const byText = groupFree((part) => part.text);
  pair((_, entry) => byText.get(JSON.stringify(entry))?.pop());
  // What is left of a list was changed in place, though it may have shifted.
  const byShape = groupFree((part) => shapeOf(JSON.parse(part.text) as Json));
  if (isList) pair((_, entry) => byShape.get(shapeOf(entry))?.pop());
  if (isList) pair((name) => named.get(name));
  return origins;
}

function shapeOf(value: Json): string {
  return typeof value === 'object' && value !== null ? JSON.stringify(Object.keys(value)) : '';
}

/** JavaScript sorts whole-number keys, so with those only the old order says anything. */
function inPhpOrder(given: [string, Json][], parts: Part[]): [string, Json][] {
  if (!given.some(([name]) => /^\d+$/.test(name))) return given;
  const places = new Map(parts.map(({ name }, place) => [name, place]));
  const placeOf = (name: string): number => places.get(name) ?? parts.length;
  return given.toSorted(([a], [b]) => placeOf(a) - placeOf(b));
}
