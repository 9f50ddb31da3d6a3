import { withCommas } from './errors';
import type { Json, StoredValue } from './values';

/** The four items that CodeIgniter 2 puts into every session. */
export interface BuiltIns {
  /** 32 hex digits. */
  readonly session_id: string;
  /** The address that started the session. */
  readonly ip_address: string;
  /** The first 120 characters of the User-Agent header that started the session. */
  readonly user_agent: string;
  /** When the session started or was last renewed, in Unix seconds. */
  readonly last_activity: number;
}

export type TempItem = readonly [value: Json, lastSecond: number];

/** What `set_expiration()` has given one session. expiry.ts says what follows from it. */
export interface Lifetime {
  readonly seconds: number;
  /** The Unix time of that call. */
  readonly setAt: number;
}

/** The most sessions that one user can have under `sess_user_key`. Their index must fit one record. */
export const MAX_SESSIONS_PER_USER = 250;

/** A session's note that it is in its user's index. lib/users/ explains it. */
export interface Listing {
  readonly user: string;
  readonly handle: string;
  /** The Unix time until which the index is sure to keep the session's entry. */
  readonly until: number;
  /** Which app the session belongs to: see users/user-index.ts. Release 1.2 stored none. */
  readonly keyTags: readonly string[];
  /** When the user signed in, and from where if that is not where the session began. */
  readonly login: Login | undefined;
}

export type Login = readonly [time: number, ip_address?: string, user_agent?: string];

/** Says that a request holds the session's lock. lock/lease.ts explains it. */
export type Lease = readonly [token: string, beat: number, until: number];

/** Milliseconds without a heartbeat after which a lock of `sess_lock` is free. */
export const LOCK_LIFE = 8000;

/** The bytes that a lease adds to a record. They do not count towards `sess_max_size`. */
export const LEASE_SIZE = 38;

/** All of a session but its built-in items. Times are in Unix seconds. */
export interface Contents {
  /** The app's items, flashdata included. */
  items: Map<string, StoredValue>;
  /** Version 2's tempdata. Versions 3 and 4 keep theirs among the items. */
  temp: Map<string, TempItem> | undefined;
  /** When the session started. */
  created: number;
  lifetime: Lifetime | undefined;
  listing: Listing | undefined;
  lease: Lease | undefined;
  /** For each earlier ID, newest first: the last second in which it works. See storage/grace.ts. */
  grace: readonly number[] | undefined;
  /** When the ID last rotated, if a refresh has since taken `last_activity` past that time. */
  rotatedAt: number | undefined;
  /** The time of the last refresh. It is stored only so that each refresh changes `user_data`. */
  refreshedAt: number | undefined;
  /** A time that the formats store for lib/moves/pin.ts. An ordinary request never looks at it. */
  pinnedUntil: number | undefined;
  /** By key, a random token that tells a message flashed again from the earlier one. See version3/marks.ts. */
  flashTokens: Map<string, string> | undefined;
  /**
   * Turns a value into what this session's format holds, in place of `previous`. Throws a TypeError
   * if the format would lose it.
   */
  encodeValue: (key: string, value: Json, previous?: StoredValue) => StoredValue;
}

/** A whole session, as a format reads and writes it. */
export interface SessionState {
  builtIns: BuiltIns;
  contents: Contents;
  /** Whether its record is in a format that is still read but no longer written. */
  needsRewrite?: boolean;
}

/** Why a cookie did not count. */
export type RejectionReason =
  | 'malformed'
  | 'signature'
  | 'expired'
  | 'ip_address'
  | 'user_agent'
  | 'unknown_id'
  | 'revoked'
  | 'max_per_user';

export function isBuiltIn(key: string): key is keyof BuiltIns {
  return (
    key === 'session_id' || key === 'ip_address' || key === 'user_agent' || key === 'last_activity'
  );
}

export function unixNow(): number {
  return Math.floor(Date.now() / 1000);
}

/** `Contents.encodeValue` for a format that can hold any JSON. */
export const keepAsJson: Contents['encodeValue'] = (_key, value) => value;

export function emptyContents(created: number, encodeValue = keepAsJson): Contents {
  return {
    items: new Map(),
    temp: undefined,
    created,
    lifetime: undefined,
    listing: undefined,
    lease: undefined,
    grace: undefined,
    rotatedAt: undefined,
    refreshedAt: undefined,
    pinnedUntil: undefined,
    flashTokens: undefined,
    encodeValue,
  };
}

/** Whether a format should write `pinnedUntil`. It is kept for an hour after it has passed. */
export function keepsPin({ pinnedUntil }: Contents): boolean {
  return pinnedUntil !== undefined && pinnedUntil + 3600 >= unixNow();
}

/** When the session started, or last rotated its ID. */
export function timeOfRotation({ builtIns, contents }: SessionState): number {
  return contents.rotatedAt ?? builtIns.last_activity;
}

/** The tempdata whose time is not up. */
export function unexpiredTempItems({ temp }: Contents): [string, TempItem][] {
  if (!temp) return [];
  const now = unixNow();
  return [...temp].filter(([, [, lastSecond]]) => lastSecond >= now);
}

/** Version 2 stores flashdata that is waiting for the next request under this prefix. */
export const NEW_FLASH = 'flash:new:';
/** Version 2 stores flashdata that the current request can read under this prefix. */
export const OLD_FLASH = 'flash:old:';

export function isFlashKey(key: string): boolean {
  return key.startsWith(NEW_FLASH) || key.startsWith(OLD_FLASH);
}

/** The item in which versions 3 and 4 say which others are flashdata or tempdata. */
export const MARKS = '__ci_vars';

/**
 * `ci-session check` puts this item into its test session. We remove it and PHP keeps it, which tells
 * the command who served a page. Nobody without the key or the store can make such a session.
 */
export const PHP_ONLY_ITEM = 'ci_session_check_php_only';

/**
 * Under version 2, `__ci_vars` is a key like any other. Only version 2 has a list of tempdata, so
 * a session with such an item stores that list even when it is empty, to show who wrote it.
 */
export function keepsEmptyTemp({ temp, items }: Contents): boolean {
  return temp !== undefined && items.has(MARKS);
}

/** A sentence that names a session's three largest items, for the errors about size. */
export function largestItems(contents: Contents): string {
  const tempItems = unexpiredTempItems(contents).map(([key, [value]]) => [key, value] as const);
  const sizes = [...contents.items, ...tempItems]
    .map(([key, value]) => ({ key, size: Buffer.byteLength(JSON.stringify(value)) }))
    .sort((a, b) => b.size + b.key.length - a.size - a.key.length)
    .slice(0, 3)
    .map(({ key, size }) => `${key.slice(0, 60)} (${withCommas(size)})`);
  return `Largest items: ${sizes.join(', ') || 'none'}.`;
}
