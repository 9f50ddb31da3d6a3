import { itemError } from '../../model/errors';
import { EditedValue, EncodedValue, type Json, type StoredValue } from '../../model/values';
import type { Charset } from './charset';
import type { PhpNode } from './parse';
import { toPlain } from './plain';
import { revise } from './revise';

/** An item as PHP wrote it. It becomes plain data only when someone reads it. */
export class PhpValue extends EncodedValue {
  constructor(
    readonly node: PhpNode,
    protected readonly charset: Charset,
  ) {
    super();
  }

  toJSON(): Json {
    return toPlain(this.node, this.charset.decode);
  }
}

/** The bytes of some text in the item `key`. Throws unless they read back the same. */
export function encodeExactly(key: string, text: string, charset: Charset): string {
  const bytes = charset.encode(text);
  if (charset.decode(bytes) === text) return bytes;
  throw itemError(key, `it has a character that ${charset.name} lacks. Remove or encode it.`);
}

export function encodePhpValue(
  key: string,
  value: Json,
  previous: StoredValue | undefined,
  charset: Charset,
): PhpNode {
  const encode = (text: string): string => encodeExactly(key, text, charset);
  const source = previous instanceof EditedValue ? previous.original : previous;
  const old = source instanceof PhpValue ? source.node : undefined;
  return revise(old, value, { encode, decode: charset.decode });
}

/** The bytes of a key that is not text become lone surrogates, so that they can be restored. */
export function decodeKey(bytes: string, charset: Charset): string {
  const key = charset.decode(bytes);
  if (key === bytes || charset.encode(key) === bytes) return key;
  return bytes.replace(/[\x80-\xff]/g, (byte) => String.fromCharCode(0xdc00 + byte.charCodeAt(0)));
}

export function encodeKey(key: string, charset: Charset): string {
  const isBinary = /[\udc80-\udcff]/u.test(key);
  return isBinary ? Buffer.from(key, 'latin1').toString('latin1') : charset.encode(key);
}
