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
import { charsetNamed, type Charset } from '../php/charset';
import { MAX_HEIGHT, parseArray, parseSession, type PhpNode } from '../php/parse';
import { keyNode, serializeEntries, toNode } from '../php/serialize';
import { decodeKey, encodeExactly, encodeKey, encodePhpValue, PhpValue } from '../php/value';

/** When the session got its ID. */
export const REGENERATED = '__ci_last_regenerate';
/** `Contents.grace`, which only a session that has just moved here has. */
const GRACE = '__ci_koa_grace';
/** `Contents.pinnedUntil`, likewise. */
const PINNED = '__ci_koa_pinned';

/** Every ID that PHP can be set to make. */
export const PHP_ID = /^[\da-zA-Z,-]{22,256}$/;

/** The cookie and the record of CodeIgniter 3 and 4, which are those of PHP's own sessions. */
export class Ci3Format implements Format {
  readonly storesGrace = true;
  readonly #charset: Charset;
  readonly #idLength: number;

  constructor({ charset, sess_id_length }: Settings) {
    this.#charset = charsetNamed(charset);
    this.#idLength = sess_id_length!;
  }

  now(): number {
    return unixNow();
  }

  clockLag(): number {
    return 0;
  }

  newId(): string {
    return randomHex(this.#idLength);
  }

  newContents(): Contents {
    const contents = emptyContents(unixNow(), this.#encodeValue);
    contents.items.set(REGENERATED, contents.created);
    return contents;
  }

  openCookie(value: string): OpenedCookie | 'malformed' {
    const session_id = value.replace(/%2c/gi, ',');
    if (!PHP_ID.test(session_id)) return 'malformed';
    const builtIns = { session_id, ip_address: '', user_agent: '', last_activity: unixNow() };
    return { builtIns, contents: emptyContents(0), text: session_id, holdsItems: false };
  }

  packCookie({ builtIns }: SessionState): string {
    return builtIns.session_id;
  }

  sealCookie(text: string): string {
    return encodeURIComponent(text);
  }

  readRecord({ user_data, ...builtIns }: SessionRecord): SessionState | undefined {
    const entries = isOneArray(user_data) ? undefined : parseSession(user_data);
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
    const add = (key: string, value: StoredValue): void => {
      const { node } =
        value instanceof PhpValue ? value : this.#encodeValue(key, copyOut(value), value);
      entries.push([`${encodeKey(key, this.#charset)}|`, node]);
    };
    for (const [key, value] of contents.items) add(key, value);
    const grace = contents.grace?.filter((last) => last === 0 || last >= unixNow());
    if (grace?.length) add(GRACE, new PhpValue(toNode(grace, String), this.#charset));
    if (keepsPin(contents)) {
      add(PINNED, new PhpValue(toNode(contents.pinnedUntil!, String), this.#charset));
    }
    return { ...builtIns, user_data: serializeEntries(entries, 0) };
  }

  /** The end of a sentence that starts with "The record". */
  whyUnreadable(data: string): string {
    const handler = otherHandler(data);
    return handler
      ? `was written with session.serialize_handler = ${handler}. Set that to php in php.ini`
      : `is cut short or damaged, is nested more than ${MAX_HEIGHT} deep, or has references ` +
          "that cannot be followed, as in or after a Serializable object. Look at PHP's $_SESSION";
  }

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
    return new PhpValue(encodePhpValue(key, value, previous, this.#charset), this.#charset);
  };
}

function isOneArray(data: string): boolean {
  return data.startsWith('a:') && parseArray(data) !== undefined;
}

function otherHandler(data: string): string | undefined {
  if (/^a:\d+:\{/.test(data)) return 'php_serialize';
  if (data.startsWith('\0\0\0')) return 'igbinary';
  // A key's length in one byte, the key, and then a value.
  const keyEnd = data.charCodeAt(0) + 1;
  const isBinary =
    !data.slice(0, keyEnd).includes('|') && /^(N;|[abdiOsE]:)/.test(data.slice(keyEnd));
  return isBinary ? 'php_binary' : undefined;
}
