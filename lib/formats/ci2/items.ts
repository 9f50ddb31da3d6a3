import type { StorageInfo } from '../format';
import { itemError } from '../../model/errors';
import { emptyContents, isBuiltIn, unexpiredTempItems } from '../../model/state';
import type { Contents, TempItem } from '../../model/state';
import { copyOut, type Json, type StoredValue } from '../../model/values';
import type { Charset } from '../php/charset';
import { whyUnsupported } from './unsupported-items';
import type { PhpNode } from '../php/parse';
import { keyNode, serializeArray, stringNode } from '../php/serialize';
import { decodeKey, encodeExactly, encodeKey, encodePhpValue, PhpValue } from '../php/value';

/** CodeIgniter 2 has no tempdata, so all of it goes in this item, as base64 that PHP leaves alone. */
const TEMPDATA = 'koa_tempdata';

// CodeIgniter strips backslashes before it unserializes. To keep those in an item that is a string,
// it stores each one as {{slash}}. It does not do so for keys, or for strings inside an array.
export const escapeSlashes = (bytes: string): string => bytes.replaceAll('\\', '{{slash}}');
export const unescapeSlashes = (bytes: string): string => bytes.replaceAll('{{slash}}', '\\');

/** An item's value as CodeIgniter 2 stores it. Reading a string restores its backslashes. */
class Ci2Value extends PhpValue {
  override toJSON(): Json {
    const { type, content } = this.node.target ?? this.node;
    return type === 's' ? this.charset.decode(unescapeSlashes(content)) : super.toJSON();
  }
}

/** Converts between a session's contents and the entries of CodeIgniter's array. */
export class ItemCodec {
  constructor(
    private readonly charset: Charset,
    private readonly storage: StorageInfo,
    private readonly isEncrypted: boolean,
  ) {}

  /** Converts an item's value to PHP's notation. It throws if CodeIgniter would lose the item. */
  readonly encodeValue = (key: string, value: Json, previous?: StoredValue): Ci2Value => {
    const node =
      typeof value === 'string'
        ? this.#encodeString(key, value)
        : encodePhpValue(key, value, previous, this.charset);
    const keyBytes = encodeExactly(key, key, this.charset);
    if (key === TEMPDATA) {
      throw itemError(key, 'that key carries tempdata through PHP. Use another key.');
    }
    const serialized = serializeArray([[keyNode(keyBytes).text, node]]);
    const problem = whyUnsupported(serialized, this.storage, this.isEncrypted);
    if (problem) throw itemError(key, problem);
    return new Ci2Value(node, this.charset);
  };

  #encodeString(key: string, value: string): PhpNode {
    const bytes = encodeExactly(key, value, this.charset);
    const escaped = escapeSlashes(bytes);
    if (unescapeSlashes(escaped) !== bytes) {
      throw itemError(key, 'CodeIgniter turns the text {{slash}} into a backslash. Encode it.');
    }
    return stringNode(escaped);
  }

  read(entries: readonly [PhpNode, PhpNode][], created: number): Contents {
    const contents = emptyContents(created, this.encodeValue);
    for (const [{ content: key }, node] of entries) {
      if (isBuiltIn(key)) continue;
      if (key === TEMPDATA) {
        contents.temp = readTempdata(node.content);
        // A value that is not valid tempdata is kept as an ordinary item.
        if (contents.temp) continue;
      }
      contents.items.set(decodeKey(key, this.charset), new Ci2Value(node, this.charset));
    }
    return contents;
  }

  write(contents: Contents): [string, PhpNode][] {
    const entries: [string, PhpNode][] = [];
    for (const [key, value] of contents.items) {
      const { node } = value instanceof Ci2Value ? value : this.encodeValue(key, copyOut(value));
      entries.push([keyNode(encodeKey(key, this.charset)).text, node]);
    }
    const temp = unexpiredTempItems(contents);
    if (temp.length > 0) {
      const encoded = Buffer.from(JSON.stringify(temp)).toString('base64url');
      entries.push([stringNode(TEMPDATA).text, stringNode(encoded)]);
    }
    return entries;
  }
}

function readTempdata(encoded: string): Map<string, TempItem> | undefined {
  try {
    const json = Buffer.from(encoded, 'base64url').toString();
    const entries = JSON.parse(json) as [string, TempItem][];
    const isValid = entries.every(
      ([key, [, lastSecond]]) => typeof key === 'string' && lastSecond > 0,
    );
    return isValid ? new Map(entries) : undefined;
  } catch {
    return undefined;
  }
}
