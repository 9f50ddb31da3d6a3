// The native format, which is the default. A cookie's value is one of these, in base64url:
//
//   v1s.<text>.<signature>    signed: the HMAC-SHA-256 covers everything before the last dot
//   v1e.<nonce and box>       encrypted and authenticated, under sess_encrypt_cookie
//
// The text has the session's ID, address, user agent and time of last activity, and with the cookie
// driver its items too. Reading a cookie takes three steps:
// 1. Check the value's layout. If it is neither of the above, the result is 'malformed'.
// 2. Verify the signature, or decrypt, with each key in turn (envelope.ts). If no key fits, the
//    result is 'signature'.
// 3. Parse the text (payload.ts). Nothing is parsed before step 2 has succeeded.
//
// With any other driver the items are in a record, whose `user_data` is the JSON of `UserData`
// below. A record never leaves the server, so it is not signed. There is more detail in
// docs/contributing/formats.md.
import type { Settings } from '../../config/settings';
import { collectionTime } from '../../model/expiry';
import { randomId } from '../../model/ids';
import {
  emptyContents,
  keepAsJson,
  keepsEmptyTemp,
  keepsPin,
  unexpiredTempItems,
  unixNow,
  type Contents,
  type Lease,
  type Listing,
  type Login,
  type SessionState,
  type TempItem,
} from '../../model/state';
import type { SessionRecord } from '../../model/store';
import { setOwn, type StoredValue } from '../../model/values';
import type { Format, OpenedCookie } from '../format';
import { Envelope } from './envelope';
import { readPayload, scopeTag, writeBuiltIns, writeContents } from './payload';

/** A record's `user_data`, parsed. `v` is the format's version, and `Contents` explains the rest. */
interface UserData {
  v: 1;
  created: number;
  items: Record<string, StoredValue>;
  temp?: Record<string, TempItem>;
  lifetime?: readonly [seconds: number, setAt: number];
  /** The session's real `last_activity`, where the record's field has a later time. */
  used?: number;
  listing?: readonly [
    user: string,
    handle: string,
    until: number,
    keyTags?: readonly string[],
    login?: Login,
  ];
  lease?: Lease;
  grace?: readonly number[];
  rotated?: number;
  refreshed?: number;
  pinned?: number;
  stamps?: Record<string, string>;
}

/** Version 1 of this library's own cookies and records. */
export class NativeFormat implements Format {
  readonly storesGrace: boolean = true;
  readonly storesLifetime = true;
  readonly #envelope: Envelope;
  readonly #scopeTag: string | undefined;

  constructor(protected readonly settings: Settings) {
    this.#envelope = new Envelope(settings);
    this.#scopeTag = scopeTag(settings);
  }

  now(): number {
    return unixNow();
  }

  maxClockOffset(): number {
    return 0;
  }

  newId(old?: string): string {
    return randomId(old);
  }

  newContents(): Contents {
    return emptyContents(unixNow());
  }

  openCookie(value: string): OpenedCookie | 'malformed' | 'signature' {
    if (!Envelope.isWellFormed(value)) return 'malformed';
    const text = this.#envelope.open(value);
    if (text === undefined) return 'signature';
    return readPayload(text);
  }

  serializeCookie(state: SessionState, withContents: boolean): string {
    const text = writeBuiltIns(state.builtIns, this.#scopeTag, state.contents.lifetime);
    return withContents ? text + writeContents(state.contents) : text;
  }

  protectCookie(text: string): string {
    return this.#envelope.protect(text);
  }

  readRecord(record: SessionRecord): SessionState | undefined {
    try {
      const data = JSON.parse(record.user_data) as UserData;
      if (data.v !== 1 || typeof data.created !== 'number') return undefined;
      const { session_id, ip_address, user_agent } = record;
      const last_activity = data.used ?? record.last_activity;
      const builtIns = { session_id, ip_address, user_agent, last_activity };
      return { builtIns, contents: fromUserData(data) };
    } catch {
      // The record is not JSON, or is JSON of another shape.
      return undefined;
    }
  }

  writeRecord(state: SessionState): SessionRecord {
    const { builtIns, contents } = state;
    const data = toUserData(contents);
    const { listing } = contents;
    // Without the setting nothing keeps the index up to date, so the session must not seem listed.
    if (listing && this.settings.sess_user_key) {
      const { user, handle, until, keyTags, login } = listing;
      data.listing = login ? [user, handle, until, keyTags, login] : [user, handle, until, keyTags];
    }
    const last_activity = collectionTime(this.settings, state);
    if (last_activity !== builtIns.last_activity) data.used = builtIns.last_activity;
    return {
      session_id: builtIns.session_id,
      ip_address: builtIns.ip_address,
      user_agent: toPrintableAscii(builtIns.user_agent),
      last_activity,
      user_data: toAsciiJson(data),
    };
  }
}

/** JSON with all but ASCII escaped, so that a column of any character set keeps it unchanged. */
function toAsciiJson(value: unknown): string {
  const json = JSON.stringify(value);
  // Most records need no escapes, and a test is much quicker than a replacement that finds none.
  if (!/[\u007f-\uffff]/.test(json)) return json;
  return json.replace(
    /[\u007f-\uffff]/g,
    (character) => `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`,
  );
}

/** Leaves out the optional parts that are empty. `setOwn()` is safe for a key like `__proto__`. */
function toUserData(contents: Contents): UserData {
  const data: UserData = { v: 1, created: contents.created, items: {} };
  for (const [key, value] of contents.items) setOwn(data.items, key, value);
  if (keepsEmptyTemp(contents)) data.temp = {};
  if (contents.temp) {
    for (const [key, item] of unexpiredTempItems(contents)) {
      data.temp ??= {};
      setOwn(data.temp, key, item);
    }
  }
  if (contents.lifetime) data.lifetime = [contents.lifetime.seconds, contents.lifetime.setAt];
  if (contents.lease) data.lease = contents.lease;
  if (contents.grace?.length) data.grace = contents.grace;
  if (contents.rotatedAt) data.rotated = contents.rotatedAt;
  if (contents.refreshedAt) data.refreshed = contents.refreshedAt;
  if (keepsPin(contents)) data.pinned = contents.pinnedUntil;
  if (contents.flashTokens?.size) data.stamps = Object.fromEntries(contents.flashTokens);
  return data;
}

function fromUserData(data: UserData): Contents {
  const { created, items, temp, lifetime, listing, grace, rotated, pinned, stamps } = data;
  return {
    items: toMap(items),
    temp: temp && toMap(temp),
    created,
    lifetime: lifetime && { seconds: lifetime[0], setAt: lifetime[1] },
    listing: listing && toListing(listing),
    lease: data.lease,
    grace,
    rotatedAt: rotated,
    refreshedAt: data.refreshed,
    pinnedUntil: pinned,
    flashTokens: stamps && toMap(stamps),
    encodeValue: keepAsJson,
  };
}

function toListing(stored: NonNullable<UserData['listing']>): Listing {
  const [user, handle, until, keyTags = [], login] = stored;
  return { user, handle, until, keyTags, login };
}

function toMap<T>(entries: Record<string, T>): Map<string, T> {
  const map = new Map<string, T>();
  for (const key of Object.keys(entries)) map.set(key, entries[key]!);
  return map;
}

/** Replaces all but printable ASCII with `?`, so that a column of any character set can hold it. */
export function toPrintableAscii(text: string): string {
  return text.replace(/[^ -~]/g, '?');
}
