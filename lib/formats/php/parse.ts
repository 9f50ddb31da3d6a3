// Text here is binary: one character for each byte.

/** One value in PHP's serialize() notation, with all that is needed to write it back unchanged. */
export class PhpNode {
  /** PHP's letter for the type. */
  readonly type: string;
  /** The notation of a leaf, or of a container up to its opening brace. */
  readonly text: string;
  /** The digits or bytes of a leaf. */
  readonly content: string;
  entries: [key: PhpNode, value: PhpNode][] | undefined;
  /** What a reference points to. */
  target: PhpNode | undefined;
  /** Whether a reference points to a container that it is inside of. */
  isCycle = false;
  /** The type of a reference that points here, if any does. */
  sharedAs: string | undefined;
  /** The container of which this one is a changed copy. */
  revises: PhpNode | undefined;
  /** Size and nesting with references expanded. The size is 0 while a container is open. */
  size: number;
  height = 0;

  constructor(type: string, text: string, content = '') {
    this.type = type;
    this.text = text;
    this.content = content;
    this.size = text.length;
  }
}

export const MAX_HEIGHT = 128;
/** How many bytes references may add to a text when they are expanded. */
const MAX_EXPANSION = 2 ** 20;

const SCALARS: Record<string, RegExp> = {
  N: /N;/y,
  b: /b:[01];/y,
  i: /i:[+-]?\d{1,19};/y,
  d: /d:(?:-?INF|NAN|[+-]?\d{1,400}(?:\.\d{0,1100})?(?:[eE][+-]?\d{1,3})?);/y,
};

/** Thrown by identity, since a refusal needs no stack trace. */
const REFUSAL = new Error('not PHP serialize() text');

/** The entries of the one array that `text` holds, or undefined. Linear in the length of `text`. */
export function parseArray(text: string): [PhpNode, PhpNode][] | undefined {
  return unlessRefused(() => new Parser(text, 2).array());
}

/** The items of a record of PHP's own sessions: `key|value` for each, with nothing between. */
export function parseSession(text: string): [string, PhpNode][] | undefined {
  return unlessRefused(() => new Parser(text, 1).session());
}

function unlessRefused<T>(parse: () => T): T | undefined {
  try {
    return parse();
  } catch (error) {
    if (error === REFUSAL) return undefined;
    throw error;
  }
}

class Parser {
  readonly #text: string;
  #at = 0;
  /** References count values from 1, in the order in which they start. */
  readonly #slots: PhpNode[] = [];
  /** A class's own notation takes an unknown number of slots, so later ones cannot be named. */
  #countedSlots = Infinity;

  /** `firstSlot` is the lowest that a reference may name. It cannot name a root array. */
  constructor(
    text: string,
    private readonly firstSlot: number,
  ) {
    this.#text = text;
  }

  session(): [string, PhpNode][] {
    const entries: [string, PhpNode][] = [];
    for (let size = 0; this.#at < this.#text.length;) {
      const bar = this.#text.indexOf('|', this.#at);
      if (bar < 0) throw REFUSAL;
      const key = this.#text.slice(this.#at, bar);
      this.#at = bar + 1;
      const value = this.#value(0);
      if ((size += value.size) > this.#text.length + MAX_EXPANSION) throw REFUSAL;
      entries.push([key, value]);
    }
    return entries;
  }

  array(): [PhpNode, PhpNode][] {
    if (!this.#text.startsWith('a')) throw REFUSAL;
    const { entries } = this.#value(0);
    if (this.#at !== this.#text.length) throw REFUSAL;
    return entries!;
  }

  #value(depth: number): PhpNode {
    const type = this.#text.charAt(this.#at);
    if (type === 'a' || type === 'O') return this.#container(type, depth);
    const node = type === 'R' || type === 'r' ? this.#reference(type) : this.#leaf(type);
    if (type !== 'R') this.#slots.push(node);
    if (type === 'C') this.#countedSlots = Math.min(this.#countedSlots, this.#slots.length);
    return node;
  }

  #leaf(type: string): PhpNode {
    const start = this.#at;
    let content: string;
    if (type === 's' || type === 'E') {
      this.#at++;
      content = this.#counted('"', '";');
    } else if (type === 'C') {
      this.#at++;
      this.#counted('"', '"');
      content = this.#counted('{', '}');
      // We could not renumber a reference in there.
      if (/(^|[;{}])[rR]:\d/.test(content)) throw REFUSAL;
    } else {
      const pattern = SCALARS[type];
      if (!pattern) throw REFUSAL;
      pattern.lastIndex = start;
      if (!pattern.test(this.#text)) throw REFUSAL;
      this.#at = pattern.lastIndex;
      content = this.#text.slice(start + 2, this.#at - 1);
    }
    return new PhpNode(type, this.#text.slice(start, this.#at), content);
  }

  #reference(type: string): PhpNode {
    this.#at++;
    const slot = this.#number();
    this.#expect(';');
    const named =
      slot >= this.firstSlot && slot <= this.#countedSlots ? this.#slots[slot - 1] : undefined;
    if (!named) throw REFUSAL;
    const node = new PhpNode(type, '');
    const target = (node.target = named.target ?? named);
    target.sharedAs ??= type;
    node.isCycle = target.size === 0;
    node.size = target.size || 1;
    node.height = node.isCycle ? 0 : target.height;
    return node;
  }

  #container(type: string, depth: number): PhpNode {
    if (depth >= MAX_HEIGHT) throw REFUSAL;
    const start = this.#at++;
    if (type === 'O') this.#counted('"', '"');
    const count = this.#number();
    this.#expect(':{');
    const node = new PhpNode(type, this.#text.slice(start, this.#at));
    node.size = 0;
    node.entries = [];
    this.#slots.push(node);

    let size = node.text.length + 1;
    while (node.entries.length < count) {
      const keyType = this.#text.charAt(this.#at);
      if (keyType !== 's' && keyType !== 'i') throw REFUSAL;
      const key = this.#leaf(keyType);
      const value = this.#value(depth + 1);
      node.entries.push([key, value]);
      size += key.size + value.size;
      node.height = Math.max(node.height, value.height + 1);
      if (size > this.#text.length + MAX_EXPANSION || node.height > MAX_HEIGHT) throw REFUSAL;
    }
    this.#expect('}');
    node.size = size;
    return node;
  }

  /** Reads `:<length>:`, then that many bytes between the two marks. */
  #counted(open: string, close: string): string {
    const length = this.#number();
    this.#expect(':');
    this.#expect(open);
    const start = this.#at;
    this.#at += length;
    this.#expect(close);
    return this.#text.slice(start, start + length);
  }

  /** Reads a colon and up to nine digits. */
  #number(): number {
    this.#expect(':');
    const start = this.#at;
    let value = 0;
    for (; this.#at - start < 9; this.#at++) {
      const digit = this.#text.charCodeAt(this.#at) - 48;
      if (!(digit >= 0 && digit <= 9)) break;
      value = value * 10 + digit;
    }
    if (this.#at === start) throw REFUSAL;
    return value;
  }

  #expect(mark: string): void {
    if (!this.#text.startsWith(mark, this.#at)) throw REFUSAL;
    this.#at += mark.length;
  }
}
