import { itemError } from '../../model/errors';
import { EditedValue, EncodedValue, type Json, type StoredValue } from '../../model/values';
import type { Charset } from './charset';
import type { PhpNode } from './parse';
import { toPlain } from './plain';
import { updateNode } from './update';

/** An item's value in PHP's notation. It is converted to JSON data only when the app reads it. */
export class PhpValue extends EncodedValue {
  constructor(
    readonly node: PhpNode,
    protected readonly charset: Charset,
  ) {
    super();
  }

  override get expandedSize(): number {
    return this.node.size;
  }

  toJSON(): Json {
    return toPlain(this.node, this.charset.decode);
  }
}

/** Encodes `text` in the character set. If a character would be lost, it throws, naming item `key`. */
export function encodeExactly(key: string, text: string, charset: Charset): string {
  const bytes = charset.encode(text);
  if (charset.decode(bytes) === text) return bytes;
  throw itemError(key, `it has a character that ${charset.name} lacks. Remove or encode it.`);
}

/** Converts an item's new value to PHP's notation, reusing the unchanged parts of `previous`. */
export function encodePhpValue(
  key: string,
  value: Json,
  previous: StoredValue | undefined,
  charset: Charset,
): PhpNode {
  const encode = (text: string): string => encodeExactly(key, text, charset);
  const source = previous instanceof EditedValue ? previous.original : previous;
  const old = source instanceof PhpValue ? source.node : undefined;
  return updateNode(old, value, { key, encode, decode: charset.decode });
}

/**
 * Decodes an item's key. If the key is not valid in the character set, each byte above 127 becomes
 * an unpaired surrogate, from which `encodeKey()` restores the same byte.
 */
export function decodeKey(bytes: string, charset: Charset): string {
  const key = charset.decode(bytes);
  if (key === bytes || charset.encode(key) === bytes) return key;
  return bytes.replace(/[\x80-\xff]/g, (byte) => String.fromCharCode(0xdc00 + byte.charCodeAt(0)));
}

/** Reverses `decodeKey()`. Encoding as latin1 keeps only the low byte of each surrogate. */
export function encodeKey(key: string, charset: Charset): string {
  const isBinary = /[\udc80-\udcff]/u.test(key);
  return isBinary ? Buffer.from(key, 'latin1').toString('latin1') : charset.encode(key);
}
