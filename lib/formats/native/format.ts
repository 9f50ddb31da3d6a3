import type { Settings } from '../../config/settings';
import {
  keepAsJson,
  emptyContents,
  keepsPin,
  keepsEmptyTemp,
  liveTempItems,
  unixNow,
} from '../../model/state';
import type { Contents, SessionState, TempItem } from '../../model/state';
import { randomId } from '../../model/ids';
import type { SessionRecord } from '../../model/store';
import { setOwn, type StoredValue } from '../../model/values';
import { Envelope } from './envelope';
import { printable, type Format, type OpenedCookie } from '../format';
import { readPayload, scopeTag, writePayload } from './payload';

/** The JSON of a server-side record. */
interface Body {
  v: 1;
  created: number;
  items: Record<string, StoredValue>;
  temp?: Record<string, TempItem>;
  grace?: readonly number[];
  rotated?: number;
  pinned?: number;
  stamps?: Record<string, string>;
}

/** Version 1 of our own format, as docs/formats.md describes it. */
export class NativeFormat implements Format {
  readonly storesGrace: boolean = true;
  readonly #envelope: Envelope;
  readonly #scopeTag: string | undefined;

  constructor(settings: Settings) {
    this.#envelope = new Envelope(settings);
    this.#scopeTag = scopeTag(settings);
  }

  now(): number {
    return unixNow();
  }

  clockLag(): number {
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
    return text === undefined ? 'signature' : readPayload(text);
  }

  packCookie(state: SessionState, withContents: boolean): string {
    return writePayload(state, withContents, this.#scopeTag);
  }

  sealCookie(text: string): string {
    return this.#envelope.seal(text);
  }

  readRecord(record: SessionRecord): SessionState | undefined {
    try {
      const body = JSON.parse(record.user_data) as Body;
      if (body.v !== 1 || typeof body.created !== 'number') return undefined;
      const { session_id, ip_address, user_agent, last_activity } = record;
      const builtIns = { session_id, ip_address, user_agent, last_activity };
      return { builtIns, contents: fromBody(body) };
    } catch {
      return undefined;
    }
  }

  writeRecord({ builtIns, contents }: SessionState): SessionRecord {
    return {
      session_id: builtIns.session_id,
      ip_address: builtIns.ip_address,
      user_agent: printable(builtIns.user_agent),
      last_activity: builtIns.last_activity,
      user_data: asciiJson(toBody(contents)),
    };
  }
}

function asciiJson(value: unknown): string {
  return JSON.stringify(value).replace(
    /[\u007f-\uffff]/g,
    (character) => `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`,
  );
}

function toBody(contents: Contents): Body {
  const body: Body = { v: 1, created: contents.created, items: {} };
  for (const [key, value] of contents.items) setOwn(body.items, key, value);
  if (keepsEmptyTemp(contents)) body.temp = {};
  if (contents.temp) {
    for (const [key, item] of liveTempItems(contents)) setOwn((body.temp ??= {}), key, item);
  }
  if (contents.grace?.length) body.grace = contents.grace;
  if (contents.rotated) body.rotated = contents.rotated;
  if (keepsPin(contents)) body.pinned = contents.pinnedUntil;
  if (contents.stamps?.size) body.stamps = Object.fromEntries(contents.stamps);
  return body;
}

function fromBody({ created, items, temp, grace, rotated, pinned, stamps }: Body): Contents {
  return {
    items: toMap(items),
    temp: temp && toMap(temp),
    created,
    grace,
    rotated,
    pinnedUntil: pinned,
    stamps: stamps && toMap(stamps),
    encodeValue: keepAsJson,
  };
}

function toMap<T>(entries: Record<string, T>): Map<string, T> {
  const map = new Map<string, T>();
  for (const key of Object.keys(entries)) map.set(key, entries[key]!);
  return map;
}
