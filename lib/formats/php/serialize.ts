import type { Json } from '../../model/values';
import { PhpNode } from './parse';

/** One PHP array, from the notation of each key and the node of each value. */
export function serializeArray(entries: readonly [key: string, value: PhpNode][]): string {
  return `a:${entries.length}:{${serializeEntries(entries, 1)}}`;
}

/** Each key's text and then its value. References count on from `lastSlot`. */
export function serializeEntries(
  entries: readonly [key: string, value: PhpNode][],
  lastSlot: number,
): string {
  // References name a position, so they are numbered afresh. One whose target has gone takes its place.
  const slots = new Map<PhpNode, number>();
  // A changed container's references to itself still name the original.
  const revised = new Map<PhpNode, number>();
  // Past a class's own notation, positions are unknown, so what is shared there is copied.
  let isCounting = true;

  const write = (given: PhpNode): string => {
    const node = given.target ?? given;
    const slot = (given.isCycle && revised.get(node)) || (node.sharedAs && slots.get(node));
    if (slot) {
      const type = given.target ? given.type : node.sharedAs;
      if (type === 'r') lastSlot++;
      return `${type}:${slot};`;
    }
    lastSlot++;
    if (given.isCycle && !isCounting) return 'N;';
    if (node.sharedAs && isCounting) slots.set(node, lastSlot);
    if (node.revises && isCounting) revised.set(node.revises, lastSlot);
    if (node.type === 'C') isCounting = false;
    if (!node.entries) return node.text;
    let text = node.text;
    for (const [key, value] of node.entries) text += key.text + write(value);
    return `${text}}`;
  };

  let text = '';
  for (const [key, value] of entries) text += key + write(value);
  return text;
}

/** What PHP would serialize for a JSON value, with objects as arrays. */
export function toNode(value: Json, encode: (text: string) => string): PhpNode {
  if (value === null) return new PhpNode('N', 'N;');
  if (typeof value === 'string') return stringNode(encode(value));
  if (typeof value === 'boolean') return scalarNode('b', value ? '1' : '0');
  if (typeof value === 'number') {
    return Number.isSafeInteger(value)
      ? scalarNode('i', `${value}`)
      : scalarNode('d', float(value));
  }
  const entries = Object.entries(value);
  const node = new PhpNode('a', `a:${entries.length}:{`);
  node.entries = entries.map(([key, entry]) => [keyNode(encode(key)), toNode(entry, encode)]);
  return node;
}

export function stringNode(bytes: string): PhpNode {
  return new PhpNode('s', `s:${bytes.length}:"${bytes}";`, bytes);
}

/** PHP turns a key that reads as a 64-bit integer into one. */
export function keyNode(bytes: string): PhpNode {
  const isInteger =
    /^(0|-?[1-9]\d{0,18})$/.test(bytes) && BigInt.asIntN(64, BigInt(bytes)) === BigInt(bytes);
  return isInteger ? scalarNode('i', bytes) : stringNode(bytes);
}

function scalarNode(type: string, content: string): PhpNode {
  return new PhpNode(type, `${type}:${content};`, content);
}

function float(value: number): string {
  const [digits = '', exponent = ''] = value.toExponential().split('e');
  if (Number(exponent) >= -4 && Number(exponent) < 17) return String(value);
  return `${digits.includes('.') ? digits : `${digits}.0`}E${exponent}`;
}
