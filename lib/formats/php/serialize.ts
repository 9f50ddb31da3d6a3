// Writes PHP's serialize() notation, which the top of parse.ts describes.
import type { Json } from '../../model/values';
import { PhpNode } from './parse';

/** Serializes one array, which takes slot 1. Each key is given already serialized. */
export function serializeArray(entries: readonly [key: string, value: PhpNode][]): string {
  return `a:${entries.length}:{${serializeEntries(entries, 1)}}`;
}

/**
 * Writes each key as it is given, followed by its serialized value. `slotsBefore` is the number of
 * slots that the surrounding text has used.
 *
 * Items may have been added or removed since parsing, so references are numbered anew. If a
 * reference's target has not been written, the value is written in the reference's place.
 */
export function serializeEntries(
  entries: readonly [key: string, value: PhpNode][],
  slotsBefore: number,
): string {
  let lastSlot = slotsBefore;
  // This holds the slot of each value that has been written and that a reference points to.
  const slots = new Map<PhpNode, number>();
  // A circular reference in an updated container still points to the original. This maps that
  // original to the slot of its replacement.
  const replacementSlots = new Map<PhpNode, number>();
  // A `C` object uses an unknown number of slots. Values after it are repeated, not referred to.
  let areSlotsKnown = true;

  const slotToReferTo = (given: PhpNode, node: PhpNode): number | undefined => {
    if (given.isCycle && replacementSlots.has(node)) return replacementSlots.get(node);
    return node.referencedAs ? slots.get(node) : undefined;
  };

  const write = (given: PhpNode): string => {
    const node = given.target ?? given;
    const slot = slotToReferTo(given, node);
    if (slot) {
      const type = given.target ? given.type : node.referencedAs;
      if (type === 'r') lastSlot++;
      return `${type}:${slot};`;
    }
    lastSlot++;
    // A circular value cannot be repeated, so it becomes null.
    if (given.isCycle && !areSlotsKnown) return 'N;';
    if (node.referencedAs && areSlotsKnown) slots.set(node, lastSlot);
    if (node.original && areSlotsKnown) replacementSlots.set(node.original, lastSlot);
    if (node.type === 'C') areSlotsKnown = false;
    if (!node.entries) return node.text;
    let text = node.text;
    for (const [key, value] of node.entries) text += key.text + write(value);
    return `${text}}`;
  };

  let text = '';
  for (const [key, value] of entries) text += key + write(value);
  return text;
}

/** Converts JSON data to a PHP value. An object becomes an associative array. */
export function toNode(value: Json, encode: (text: string) => string): PhpNode {
  if (value === null) return new PhpNode('N', 'N;');
  if (typeof value === 'string') return stringNode(encode(value));
  if (typeof value === 'boolean') return scalarNode('b', value ? '1' : '0');
  if (typeof value === 'number') {
    return Number.isSafeInteger(value)
      ? scalarNode('i', `${value}`)
      : scalarNode('d', formatFloat(value));
  }
  const entries = Object.entries(value);
  const node = new PhpNode('a', `a:${entries.length}:{`);
  node.entries = entries.map(([key, entry]) => [keyNode(encode(key)), toNode(entry, encode)]);
  return node;
}

export function stringNode(bytes: string): PhpNode {
  return new PhpNode('s', `s:${bytes.length}:"${bytes}";`, bytes);
}

/** The node for an array's key. PHP stores a key such as "7" as an integer, if it fits 64 bits. */
export function keyNode(bytes: string): PhpNode {
  const isInteger =
    /^(0|-?[1-9]\d{0,18})$/.test(bytes) && BigInt.asIntN(64, BigInt(bytes)) === BigInt(bytes);
  return isInteger ? scalarNode('i', bytes) : stringNode(bytes);
}

function scalarNode(type: string, content: string): PhpNode {
  return new PhpNode(type, `${type}:${content};`, content);
}

/** Writes a float as PHP does, which uses the form 1.0E+25 for very large and very small ones. */
function formatFloat(value: number): string {
  const [digits = '', exponent = ''] = value.toExponential().split('e');
  if (Number(exponent) >= -4 && Number(exponent) < 17) return String(value);
  return `${digits.includes('.') ? digits : `${digits}.0`}E${exponent}`;
}
