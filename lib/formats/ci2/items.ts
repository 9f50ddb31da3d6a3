import type { Medium } from '../format';
import { itemError } from '../../model/errors';
import { emptyContents, isBuiltIn, liveTempItems } from '../../model/state';
import type { Contents, TempItem } from '../../model/state';
import type { Json, StoredValue } from '../../model/values';
import type { Charset } from '../php/charset';
import { byteLoss } from './losses';
import type { PhpNode } from '../php/parse';
import { keyNode, serializeArray, stringNode } from '../php/serialize';
import { decodeKey, encodeExactly, encodeKey, encodePhpValue, PhpValue } from '../php/value';

/** All tempdata is in this one item, as base64, which PHP carries along untouched. */
const TEMPDATA = 'koa_tempdata';

// PHP strips slashes before it unserializes, so CodeIgniter hides those of top-level strings.
export const hideSlashes = (bytes: string): string => bytes.replaceAll('\\', '{{slash}}');
export const showSlashes = (bytes: string): string => bytes.replaceAll('{{slash}}', '\\');

class PhpItem extends PhpValue {
  override toJSON(): Json {
    const { type, content } = this.node.target ?? this.node;
    return type === 's' ? this.charset.decode(showSlashes(content)) : super.toJSON();
  }
}

/** Converts between a session's contents and the entries of CodeIgniter's array. */
export class ItemCodec {
  constructor(
    private readonly charset: Charset,
    private readonly medium: Medium,
    private readonly isEncrypted: boolean,
  ) {}

  readonly encodeValue = (key: string, value: Json, previous?: StoredValue): PhpItem => {
    const { charset } = this;
    const bytes = typeof value === 'string' ? encodeExactly(key, value, charset) : undefined;
    if (bytes !== undefined && showSlashes(hideSlashes(bytes)) !== bytes) {
      throw itemError(key, 'CodeIgniter turns the text {{slash}} into a backslash. Encode it.');
    }
    const node =
      bytes === undefined
        ? encodePhpValue(key, value, previous, charset)
        : stringNode(hideSlashes(bytes));
    const item = serializeArray([[keyNode(encodeExactly(key, key, charset)).text, node]]);
    const loss =
      key === TEMPDATA
        ? 'that key carries tempdata through PHP. Use another key.'
        : byteLoss(item, this.medium, this.isEncrypted);
    if (loss) throw itemError(key, loss);
    return new PhpItem(node, this.charset);
  };

  read(entries: readonly [PhpNode, PhpNode][], created: number): Contents {
    const contents = emptyContents(created, this.encodeValue);
    for (const [{ content: key }, node] of entries) {
      if (isBuiltIn(key)) continue;
      if (key === TEMPDATA && (contents.temp = readTempdata(node.content))) continue;
      contents.items.set(decodeKey(key, this.charset), new PhpItem(node, this.charset));
    }
    return contents;
  }

  write(contents: Contents): [string, PhpNode][] {
    const entries: [string, PhpNode][] = [];
    for (const [key, value] of contents.items) {
      const { node } = value instanceof PhpItem ? value : this.encodeValue(key, value as Json);
      entries.push([keyNode(encodeKey(key, this.charset)).text, node]);
    }
    const temp = liveTempItems(contents);
    if (temp.length > 0) {
      const encoded = Buffer.from(JSON.stringify(temp)).toString('base64url');
      entries.push([stringNode(TEMPDATA).text, stringNode(encoded)]);
    }
    return entries;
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
