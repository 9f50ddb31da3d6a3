// The formats of CodeIgniter 2, which the code calls "legacy". A cookie's text is PHP's serialize()
// of one array: the four built-in items and, with the cookie driver, the other items. The cookie's
// value is the URL encoding of:
//
//            plain                         under sess_encrypt_cookie
//   ci2.1    <text><MD5 of text and key>   <cipher text>, with no signature
//   ci2.2    <text><HMAC-SHA-1>            <cipher text><HMAC-SHA-1>
//
// Reading a cookie takes three steps:
// 1. URL-decode the value, verify its signature, and decrypt it if need be (envelope.ts).
// 2. Parse the array (php/parse.ts), and check the built-in items.
// 3. Take the other items (items.ts), but only from a cookie that was signed.
//
// A record has the built-in items in columns. Its `user_data` is serialize() of an array of the
// other items, and is empty for a new session.
import type { LegacyFormatName, Settings } from '../../config/settings';
import { emptyContents, unixNow } from '../../model/state';
import type { BuiltIns, Contents, SessionState } from '../../model/state';
import { randomId } from '../../model/ids';
import type { SessionRecord } from '../../model/store';
import { isSame, type Json } from '../../model/values';
import type { Format, StorageInfo, OpenedCookie } from '../format';
import { getCharset } from '../php/charset';
import { LegacyEnvelope } from './envelope';
import { escapeSlashes, ItemCodec, unescapeSlashes } from './items';
import { parseArray, type PhpNode } from '../php/parse';
import { serializeArray, stringNode, toNode } from '../php/serialize';

/** The cookies and records of CodeIgniter 2.1 or 2.2. */
export class LegacyFormat implements Format {
  readonly storesGrace = false;
  readonly storesLifetime = false;
  readonly #envelope: LegacyEnvelope;
  readonly #items: ItemCodec;
  readonly #isGmt: boolean;

  constructor(name: LegacyFormatName, settings: Settings, storage: StorageInfo) {
    const isEncrypted = settings.sess_encrypt_cookie;
    this.#envelope = new LegacyEnvelope(name, settings.keys, isEncrypted);
    this.#items = new ItemCodec(getCharset(settings.charset), storage, isEncrypted);
    this.#isGmt = settings.time_reference === 'gmt';
  }

  now(): number {
    return unixNow() - this.clockOffset();
  }

  /**
   * How many seconds CodeIgniter's clock is behind Unix time. With `time_reference: 'gmt'`,
   * CodeIgniter reads the UTC time of day as if it were local, so it is off by the time zone.
   */
  clockOffset(): number {
    if (!this.#isGmt) return 0;
    const now = unixNow() * 1000;
    // Without its final Z, an ISO date is parsed as local time.
    const utcWithoutZone = new Date(now).toISOString().slice(0, -1);
    const asLocal = new Date(utcWithoutZone);
    return (now - asLocal.getTime()) / 1000;
  }

  maxClockOffset(): number {
    return 0;
  }

  newId(old?: string): string {
    return randomId(old);
  }

  /** CodeIgniter starts every session with one item, `user_data`, which is an empty string. */
  newContents(): Contents {
    const contents = emptyContents(this.now(), this.#items.encodeValue);
    contents.items.set('user_data', '');
    return contents;
  }

  openCookie(value: string): OpenedCookie | 'malformed' | 'signature' {
    const opened = this.#envelope.open(value);
    if (typeof opened === 'string') return opened;
    const entries = parseArray(opened.text);
    if (!entries) return 'malformed';
    const builtIns = readBuiltIns(entries);
    if (!builtIns) return 'malformed';
    const trustedEntries = opened.isSigned ? entries : [];
    const contents = this.#items.read(trustedEntries, builtIns.last_activity);
    return {
      builtIns,
      contents,
      text: opened.text,
      // A cookie with no items may be an empty session, or may name a record.
      holdsItems: hasAppItems(contents) ? true : undefined,
    };
  }

  /** The user agent is not converted to `charset`, since PHP compares it with the header's bytes. */
  serializeCookie({ builtIns, contents }: SessionState, withContents: boolean): string {
    const entries = Object.entries(builtIns).map(([key, value]): [string, PhpNode] => [
      stringNode(key).text,
      toNode(value as Json, escapeSlashes),
    ]);
    // CodeIgniter puts a new session's initial item in the cookie even when it uses the database.
    const includesItems = withContents || hasOnlyInitialItem(contents);
    const itemEntries = includesItems ? this.#items.write(contents) : [];
    return serializeArray(entries.concat(itemEntries));
  }

  protectCookie(text: string): string {
    return this.#envelope.protect(text);
  }

  readRecord({ user_data, ...builtIns }: SessionRecord): SessionState | undefined {
    if (user_data === '') {
      return { builtIns, contents: { ...this.newContents(), created: builtIns.last_activity } };
    }
    const entries = parseArray(user_data);
    if (!entries) return undefined;
    return { builtIns, contents: this.#items.read(entries, builtIns.last_activity) };
  }

  writeRecord({ builtIns, contents }: SessionState): SessionRecord {
    const user_data = hasOnlyInitialItem(contents)
      ? ''
      : serializeArray(this.#items.write(contents));
    return { ...builtIns, user_data };
  }
}

/** Whether the session has anything besides the item that CodeIgniter starts it with. */
function hasAppItems(contents: Contents): boolean {
  return (contents.items.size > 0 || contents.temp !== undefined) && !hasOnlyInitialItem(contents);
}

function hasOnlyInitialItem({ items, temp }: Contents): boolean {
  return items.size === 1 && !temp?.size && isSame(items.get('user_data'), '');
}

/** The built-in items in a cookie's array, or undefined if one is missing or invalid. */
function readBuiltIns(entries: [PhpNode, PhpNode][]): BuiltIns | undefined {
  const find = (name: string): PhpNode | undefined =>
    entries.find(([key]) => key.content === name)?.[1];
  const session_id = find('session_id')?.content ?? '';
  const ip_address = find('ip_address')?.content;
  const agent = find('user_agent');
  const time = find('last_activity')?.content ?? '';
  if (!/^[\w-]{16,40}$/.test(session_id) || !/^\d{1,10}$/.test(time)) return undefined;
  if (ip_address === undefined || !agent) return undefined;
  // On PHP 5, CodeIgniter stores false if the request had no User-Agent header.
  const user_agent = agent.type === 's' ? unescapeSlashes(agent.content) : '';
  return { session_id, ip_address, user_agent, last_activity: Number(time) };
}
