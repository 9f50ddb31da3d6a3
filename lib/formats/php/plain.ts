import { phpLists, setOwn, type Json } from '../../model/values';
import type { PhpNode } from './parse';

/** A PHP value as plain data. What JSON has no number for becomes its text. */
export function toPlain(node: PhpNode, decode: (bytes: string) => string): Json {
  if (node.target) return node.isCycle ? null : toPlain(node.target, decode);
  if (node.entries) return containerToPlain(node.type, node.entries, decode);
  const { type, content } = node;
  if (type === 'N') return null;
  if (type === 'b') return content === '1';
  if (type !== 'i' && type !== 'd') return decode(content);
  const number = Number(content);
  const isExact = type === 'i' ? Number.isSafeInteger(number) : Number.isFinite(number);
  return isExact ? number + 0 : content; // Adding 0 turns -0 into 0.
}

function containerToPlain(
  type: string,
  entries: [PhpNode, PhpNode][],
  decode: (bytes: string) => string,
): Json {
  if (type === 'a' && entries.every(([key], index) => key.text === `i:${index};`)) {
    const list = entries.map(([, value]) => toPlain(value, decode));
    phpLists.add(list);
    return list;
  }
  const object: Record<string, Json> = {};
  for (const [key, value] of entries)
    setOwn(object, decode(nameOf(type, key)), toPlain(value, decode));
  return object;
}

/** A private or protected property is named NUL, its class or *, NUL, and then its own name. */
export function nameOf(containerType: string, { content }: PhpNode): string {
  const isHidden = containerType === 'O' && content.startsWith('\0');
  return isHidden ? content.slice(content.lastIndexOf('\0') + 1) : content;
}
