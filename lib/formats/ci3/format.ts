// The format of CodeIgniter 3 and 4, which is that of PHP's own sessions.
//
//   cookie    the session ID, URL-encoded, with no signature
//   record    <key>|<value> for each item, as in user_id|i:7;name|s:3:"Ann";
//
// Reading a cookie only checks that it looks like an ID. It is valid if the store has its record.
// Reading a record takes two steps:
// 1. Parse the values, which are in PHP's serialize() notation (php/parse.ts).
// 2. Take out the two keys that this library reserves. Every other key is an item.
//
// An item that the app does not set is written back as PHP wrote it, with its classes and references.
import type { Settings } from '../../config/settings';
import { itemError } from '../../model/errors';
import { randomHex } from '../../model/ids';
import {
  emptyContents,
  keepsPin,
  unixNow,
  type Contents,
  type SessionState,
} from '../../model/state';
import type { SessionRecord } from '../../model/store';
import { copyOut, type Json, type StoredValue } from '../../model/values';
import type { Format, OpenedCookie } from '../format';
import { getCharset, type Charset } from '../php/charset';
import { MAX_DEPTH, parseArray, parseSession, type PhpNode } from '../php/parse';
import { keyNode, serializeEntries, toNode } from '../php/serialize';
import { decodeKey, encodeExactly, encodeKey, encodePhpValue, PhpValue } from '../php/value';

/** The item in which CodeIgniter keeps the Unix time at which the session got its ID. */
export const LAST_REGENERATE_KEY = '__ci_last_regenerate';
/** The key for `Contents.grace`. Only a session that has just moved to this format has it. */
const GRACE = '__ci_koa_grace';
/** The key for `Contents.pinnedUntil`. Only a session that has just moved has it. */
const PINNED = '__ci_koa_pinned';

/** Matches a session ID of any length and alphabet that php.ini allows. */
export const PHP_ID_PATTERN = /^[\da-zA-Z,-]{22,256}$/;

/** The cookies and records of CodeIgniter 3 and 4. */
export class Ci3Format implements Format {
  readonly storesGrace = true;
  readonly storesLifetime = false;
  readonly #charset: Charset;
  readonly #idLength: number;

  constructor({ charset, sess_id_length }: Settings) {
    this.#charset = getCharset(charset);
    this.#idLength = sess_id_length!;
  }

  now(): number {
    return unixNow();
  }

  maxClockOffset(): number {
    return 0;
  }

  newId(): string {
    return randomHex(this.#idLength);
  }

  newContents(): Contents {
    const contents = emptyContents(unixNow(), this.#encodeValue);
    contents.items.set(LAST_REGENERATE_KEY, contents.created);
    return contents;
  }

  openCookie(value: string): OpenedCookie | 'malformed' {
    // The comma is the only character of an ID that URL encoding changes.
    const session_id = value.replace(/%2c/gi, ',');
    if (!PHP_ID_PATTERN.test(session_id)) return 'malformed';
    const builtIns = { session_id, ip_address: '', user_agent: '', last_activity: unixNow() };
    return { builtIns, contents: emptyContents(0), text: session_id, holdsItems: false };
  }

  serializeCookie({ builtIns }: SessionState): string {
    return builtIns.session_id;
  }

  protectCookie(text: string): string {
    return encodeURIComponent(text);
  }

  readRecord({ user_data, ...builtIns }: SessionRecord): SessionState | undefined {
    if (isSerializedArray(user_data)) return undefined;
    const entries = parseSession(user_data);
    if (!entries) return undefined;
    const contents = emptyContents(builtIns.last_activity, this.#encodeValue);
    contents.grace = [];
    for (const [key, node] of entries) {
      const value = new PhpValue(node, this.#charset);
      if (key === GRACE) contents.grace = [value.toJSON()].flat().map(Number);
      else if (key === PINNED) contents.pinnedUntil = Number(value.toJSON());
      else contents.items.set(decodeKey(key, this.#charset), value);
    }
    return { builtIns, contents };
  }

  writeRecord({ builtIns, contents }: SessionState): SessionRecord {
    const entries: [string, PhpNode][] = [];
    const add = (key: string, node: PhpNode): void => {
      entries.push([`${encodeKey(key, this.#charset)}|`, node]);
    };
    for (const [key, value] of contents.items) {
      const encoded =
        value instanceof PhpValue ? value : this.#encodeValue(key, copyOut(value), value);
      add(key, encoded.node);
    }
    // A 0 stands for a grace that has not started yet.
    const grace = contents.grace?.filter((until) => until === 0 || until >= unixNow());
    if (grace?.length) add(GRACE, toNode(grace, String));
    if (keepsPin(contents)) add(PINNED, toNode(contents.pinnedUntil!, String));
    return { ...builtIns, user_data: serializeEntries(entries, 0) };
  }

  /** Explains why `readRecord()` rejected `data`, in words that follow "The record" in an error. */
  whyUnreadable(data: string): string {
    const handler = detectOtherHandler(data);
    return handler
      ? `was written with session.serialize_handler = ${handler}. Set that to php in php.ini`
      : `is cut short or damaged, is nested more than ${MAX_DEPTH} deep, or has references ` +
          "that cannot be followed, as in or after a Serializable object. Look at PHP's $_SESSION";
  }

  /** Converts an item's value to PHP's notation. It throws if PHP could not read the item back. */
  readonly #encodeValue = (key: string, value: Json, previous?: StoredValue): PhpValue => {
    const bytes = encodeExactly(key, key, this.#charset);
    if (bytes.includes('|')) {
      throw itemError(
        key,
        'PHP stores an empty session when a key has "|" in it. Use another key.',
      );
    }
    if (key === GRACE || key === PINNED) {
      throw itemError(key, 'the library keeps a note of its own under that key. Use another key.');
    }
    if (keyNode(bytes).type === 'i') {
      throw itemError(key, 'PHP drops a key that is a whole number. Put a letter before it.');
    }
    const node = encodePhpValue(key, value, previous, this.#charset);
    return new PhpValue(node, this.#charset);
  };
}

/** Whether PHP's php_serialize handler wrote `data`. A `|` in it could pass for the end of a key. */
function isSerializedArray(data: string): boolean {
  return data.startsWith('a:') && parseArray(data) !== undefined;
}

/** The `session.serialize_handler` that seems to have written `data`, if it is not the default. */
function detectOtherHandler(data: string): string | undefined {
  if (/^a:\d+:\{/.test(data)) return 'php_serialize';
  if (data.startsWith('\0\0\0')) return 'igbinary';
  // The php_binary handler writes a key's length in one byte, then the key, and then the value.
  const keyEnd = data.charCodeAt(0) + 1;
  const isBinary =
    !data.slice(0, keyEnd).includes('|') && /^(N;|[abdiOsE]:)/.test(data.slice(keyEnd));
  return isBinary ? 'php_binary' : undefined;
}
