import type { Medium } from '../format';
import { itemError } from '../../model/errors';
import { emptyContents, isBuiltIn, liveTempItems } from '../../model/state';
import type { Contents, TempItem } from '../../model/state';
import { EncodedValue, type Json } from '../../model/values';
import type { Charset } from '../php/charset';
import { byteLoss } from './losses';
import type { PhpNode } from '../php/parse';
import { toPlain } from '../php/plain';
import { keyNode, serializeArray, stringNode, toNode } from '../php/serialize';

/** All tempdata is in this one item, as base64, which PHP carries along untouched. */
const TEMPDATA = 'koa_tempdata';

// PHP strips slashes before it unserializes, so CodeIgniter hides those of top-level strings.
export const hideSlashes = (bytes: string): string => bytes.replaceAll('\\', '{{slash}}');
export const showSlashes = (bytes: string): string => bytes.replaceAll('{{slash}}', '\\');

/** An item as PHP wrote it. It becomes plain data only when someone reads it. */
class PhpItem extends EncodedValue {
  constructor(
    readonly node: PhpNode,
    private readonly charset: Charset,
  ) {
    super();
  }

  toJSON(): Json {
    const { type, content } = this.node.target ?? this.node;
    const { decode } = this.charset;
    return type === 's' ? decode(showSlashes(content)) : toPlain(this.node, decode);
  }
}

/** Converts between a session's contents and the entries of CodeIgniter's array. */
export class ItemCodec {
  constructor(
    private readonly charset: Charset,
    private readonly medium: Medium,
    private readonly isEncrypted: boolean,
  ) {}

  readonly admit = (key: string, value: Json): PhpItem => {
    const { name, encode, decode } = this.charset;
    const encodeExactly = (text: string): string => {
      const bytes = encode(text);
      if (decode(bytes) === text) return bytes;
      throw itemError(key, `it has a character that ${name} lacks. Remove or encode it.`);
    };
    const bytes = typeof value === 'string' ? encodeExactly(value) : undefined;
    if (bytes !== undefined && showSlashes(hideSlashes(bytes)) !== bytes) {
      throw itemError(key, 'CodeIgniter turns the text {{slash}} into a backslash. Encode it.');
    }
    const node =
      bytes === undefined ? toNode(value, encodeExactly) : stringNode(hideSlashes(bytes));
    const item = serializeArray([[keyNode(encodeExactly(key)).text, node]]);
    const loss =
      key === TEMPDATA
        ? 'that key carries tempdata through PHP. Use another key.'
        : byteLoss(item, this.medium, this.isEncrypted);
    if (loss) throw itemError(key, loss);
    return new PhpItem(node, this.charset);
  };

  read(entries: readonly [PhpNode, PhpNode][], created: number): Contents {
    const contents = emptyContents(created, this.admit);
    for (const [{ content: key }, node] of entries) {
      if (isBuiltIn(key)) continue;
      if (key === TEMPDATA && (contents.temp = readTempdata(node.content))) continue;
      contents.items.set(this.#decodeKey(key), new PhpItem(node, this.charset));
    }
    return contents;
  }

  write(contents: Contents): [string, PhpNode][] {
    const entries: [string, PhpNode][] = [];
    for (const [key, value] of contents.items) {
      const { node } = value instanceof PhpItem ? value : this.admit(key, value as Json);
      entries.push([keyNode(this.#encodeKey(key)).text, node]);
    }
    const temp = liveTempItems(contents);
    if (temp.length > 0) {
      const encoded = Buffer.from(JSON.stringify(temp)).toString('base64url');
      entries.push([stringNode(TEMPDATA).text, stringNode(encoded)]);
    }
    return entries;
  }

  /** The bytes of a key that is not text become lone surrogates, so that they can be restored. */
  #decodeKey(bytes: string): string {
    const key = this.charset.decode(bytes);
    if (key === bytes || this.charset.encode(key) === bytes) return key;
    return bytes.replace(/[\x80-\xff]/g, (byte) =>
      String.fromCharCode(0xdc00 + byte.charCodeAt(0)),
    );
  }

  #encodeKey(key: string): string {
    const isBinary = /[\udc80-\udcff]/u.test(key);
    return isBinary ? Buffer.from(key, 'latin1').toString('latin1') : this.charset.encode(key);
  }
}

function readTempdata(encoded: string): Map<string, TempItem> | undefined {
  try {
    const entries = JSON.parse(Buffer.from(encoded, 'base64url').toString()) as [
      string,
      TempItem,
    ][];
    const isFit = entries.every(([key, [, last]]) => typeof key === 'string' && last > 0);
    return isFit ? new Map(entries) : undefined;
  } catch {
    return undefined;
  }
}
