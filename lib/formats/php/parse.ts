// Parses PHP's serialize() notation into a tree of `PhpNode`s. The first letter gives the type:
//
//   N;  b:1;  i:7;  d:0.5;               null, boolean, integer, float
//   s:3:"Ann";  E:8:"Suit:Red";          a string and an enum case, each with its length in bytes
//   a:1:{<key><value>}                   an array, with its number of entries
//   O:4:"User":1:{<key><value>}          an object, with its class and its number of properties
//   C:4:"User":5:{bytes}                 a Serializable object, in a notation of the class's own
//   R:2;  r:2;                           a reference to an earlier variable (R) or object (r)
//
// A reference names a "slot": PHP numbers the values from 1, in the order in which they start. Keys
// and R references get no number. Arrays and objects are called containers here, and the rest leaves.
//
// The input may be hostile, so parsing takes linear time, and limits both the depth and the size
// that references expand to. All text in this file is binary, with one character for each byte.

/** One value in PHP's serialize() notation, with all that is needed to write it back unchanged. */
export class PhpNode {
  /** PHP's letter for the type. */
  readonly type: string;
  /** The notation of a leaf, or of a container up to its opening brace. */
  readonly text: string;
  /** The digits or bytes of a leaf. */
  readonly content: string;
  entries: [key: PhpNode, value: PhpNode][] | undefined;
  /** For a reference, the node that it points to. */
  target: PhpNode | undefined;
  /** Whether this is a reference to a container that it is itself inside of. */
  isCycle = false;
  /** The type (`R` or `r`) of the first reference to this node, if there is one. */
  referencedAs: string | undefined;
  /** For a container that `updateNode()` built, the container that it replaces. */
  original: PhpNode | undefined;
  /** The length in bytes with references expanded. It is 0 while a container is being parsed. */
  size: number;
  /** How many levels are nested below this node, with references expanded. */
  height = 0;

  constructor(type: string, text: string, content = '') {
    this.type = type;
    this.text = text;
    this.content = content;
    this.size = text.length;
  }
}

/** How deeply arrays and objects may be nested. */
export const MAX_DEPTH = 128;
/** How many bytes references may add to a text when they are expanded. */
const MAX_EXPANSION = 2 ** 20;

const SCALARS: Record<string, RegExp> = {
  N: /N;/y,
  b: /b:[01];/y,
  i: /i:[+-]?\d{1,19};/y,
  d: /d:(?:-?INF|NAN|[+-]?\d{1,400}(?:\.\d{0,1100})?(?:[eE][+-]?\d{1,3})?);/y,
};

/** The parser throws this one object for all bad input, to save building a stack trace each time. */
const INVALID = new Error('not PHP serialize() text');

/** Parses one serialized array into its entries. The result is undefined for any other text. */
export function parseArray(text: string): [PhpNode, PhpNode][] | undefined {
  // Slot 1 is the array itself. Only its entries are returned, so no reference may point to it.
  return undefinedIfInvalid(() => new Parser(text, { firstSlot: 2 }).array());
}

/** Parses a PHP session, which is `key|value` for each item. The result is undefined if it is not. */
export function parseSession(text: string): [string, PhpNode][] | undefined {
  return undefinedIfInvalid(() => new Parser(text, { firstSlot: 1 }).session());
}

function undefinedIfInvalid<T>(parse: () => T): T | undefined {
  try {
    return parse();
  } catch (error) {
    if (error === INVALID) return undefined;
    throw error;
  }
}

class Parser {
  readonly #text: string;
  #position = 0;
  /** The values so far. Slot 1 is at index 0. */
  readonly #slots: PhpNode[] = [];
  /** The lowest slot that a reference may name. */
  readonly #firstSlot: number;
  /** The highest such slot. A `C` object uses an unknown number, so those after it are not known. */
  #lastKnownSlot = Infinity;

  constructor(text: string, { firstSlot }: { firstSlot: number }) {
    this.#text = text;
    this.#firstSlot = firstSlot;
  }

  session(): [string, PhpNode][] {
    const entries: [string, PhpNode][] = [];
    let size = 0;
    while (this.#position < this.#text.length) {
      const bar = this.#text.indexOf('|', this.#position);
      if (bar < 0) throw INVALID;
      const key = this.#text.slice(this.#position, bar);
      this.#position = bar + 1;
      const value = this.#value(0);
      size += value.size;
      if (size > this.#text.length + MAX_EXPANSION) throw INVALID;
      entries.push([key, value]);
    }
    return entries;
  }

  array(): [PhpNode, PhpNode][] {
    if (!this.#text.startsWith('a')) throw INVALID;
    const { entries } = this.#value(0);
    if (this.#position !== this.#text.length) throw INVALID;
    return entries!;
  }

  #value(depth: number): PhpNode {
    const type = this.#text.charAt(this.#position);
    if (type === 'a' || type === 'O') return this.#container(type, depth);
    const node = type === 'R' || type === 'r' ? this.#reference(type) : this.#leaf(type);
    if (type !== 'R') this.#slots.push(node);
    if (type === 'C') this.#lastKnownSlot = Math.min(this.#lastKnownSlot, this.#slots.length);
    return node;
  }

  #leaf(type: string): PhpNode {
    const start = this.#position;
    let content: string;
    if (type === 's' || type === 'E') {
      this.#position++;
      content = this.#lengthPrefixed('"', '";');
    } else if (type === 'C') {
      this.#position++;
      this.#lengthPrefixed('"', '"');
      content = this.#lengthPrefixed('{', '}');
      // Writing renumbers references, which is impossible inside a class's own notation.
      if (/(^|[;{}])[rR]:\d/.test(content)) throw INVALID;
    } else {
      const pattern = SCALARS[type];
      if (!pattern) throw INVALID;
      pattern.lastIndex = start;
      if (!pattern.test(this.#text)) throw INVALID;
      this.#position = pattern.lastIndex;
      content = this.#text.slice(start + 2, this.#position - 1);
    }
    return new PhpNode(type, this.#text.slice(start, this.#position), content);
  }

  #reference(type: string): PhpNode {
    this.#position++;
    const slot = this.#number();
    this.#expect(';');
    if (slot < this.#firstSlot || slot > this.#lastKnownSlot) throw INVALID;
    const inSlot = this.#slots[slot - 1];
    if (!inSlot) throw INVALID;
    // The slot may itself hold a reference.
    const target = inSlot.target ?? inSlot;
    const node = new PhpNode(type, '');
    node.target = target;
    target.referencedAs ??= type;
    node.isCycle = target.size === 0;
    node.size = target.size || 1;
    node.height = node.isCycle ? 0 : target.height;
    return node;
  }

  #container(type: string, depth: number): PhpNode {
    if (depth >= MAX_DEPTH) throw INVALID;
    const start = this.#position;
    this.#position++;
    if (type === 'O') this.#lengthPrefixed('"', '"');
    const count = this.#number();
    this.#expect(':{');
    const node = new PhpNode(type, this.#text.slice(start, this.#position));
    node.size = 0;
    node.entries = [];
    this.#slots.push(node);

    let size = node.text.length + 1;
    while (node.entries.length < count) {
      const keyType = this.#text.charAt(this.#position);
      if (keyType !== 's' && keyType !== 'i') throw INVALID;
      const key = this.#leaf(keyType);
      const value = this.#value(depth + 1);
      node.entries.push([key, value]);
      size += key.size + value.size;
      node.height = Math.max(node.height, value.height + 1);
      if (size > this.#text.length + MAX_EXPANSION || node.height > MAX_DEPTH) throw INVALID;
    }
    this.#expect('}');
    node.size = size;
    return node;
  }

  /** Reads `:<length>:`, then that many bytes between `open` and `close`, and returns them. */
  #lengthPrefixed(open: string, close: string): string {
    const length = this.#number();
    this.#expect(':');
    this.#expect(open);
    const start = this.#position;
    this.#position += length;
    this.#expect(close);
    return this.#text.slice(start, start + length);
  }

  /** Reads a colon and up to nine digits. */
  #number(): number {
    this.#expect(':');
    const start = this.#position;
    let value = 0;
    for (; this.#position - start < 9; this.#position++) {
      const digit = this.#text.charCodeAt(this.#position) - 48;
      if (!(digit >= 0 && digit <= 9)) break;
      value = value * 10 + digit;
    }
    if (this.#position === start) throw INVALID;
    return value;
  }

  #expect(mark: string): void {
    if (!this.#text.startsWith(mark, this.#position)) throw INVALID;
    this.#position += mark.length;
  }
}
