import { phpLists, setOwn, type Json } from '../../model/values';
import type { PhpNode } from './parse';

/**
 * Converts a PHP value to JSON data. A number that JavaScript cannot hold, such as a large integer
 * or INF, becomes a string. A circular reference becomes null.
 */
export function toPlain(node: PhpNode, decode: (bytes: string) => string): Json {
  if (node.target) return node.isCycle ? null : toPlain(node.target, decode);
  if (node.entries) return containerToPlain(node.type, node.entries, decode);
  const { type, content } = node;
  if (type === 'N') return null;
  if (type === 'b') return content === '1';
  if (type !== 'i' && type !== 'd') return decode(content);
  const number = Number(content);
  const isExact = type === 'i' ? Number.isSafeInteger(number) : Number.isFinite(number);
  if (!isExact) return content;
  // Adding 0 turns -0 into 0.
  return number + 0;
}

function containerToPlain(
  type: string,
  entries: [PhpNode, PhpNode][],
  decode: (bytes: string) => string,
): Json {
  const isList = type === 'a' && entries.every(([key], index) => key.text === `i:${index};`);
  if (isList) {
    const list = entries.map(([, value]) => toPlain(value, decode));
    phpLists.add(list);
    return list;
  }
  const object: Record<string, Json> = {};
  for (const [key, value] of entries) {
    const name = decode(keyName(type, key));
    setOwn(object, name, toPlain(value, decode));
  }
  return object;
}

/** A key without the `\0Class\0` or `\0*\0` that PHP puts before a private or protected property. */
export function keyName(containerType: string, { content }: PhpNode): string {
  const hasPrefix = containerType === 'O' && content.startsWith('\0');
  return hasPrefix ? content.slice(content.lastIndexOf('\0') + 1) : content;
}
