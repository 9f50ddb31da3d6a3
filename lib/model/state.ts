import { withCommas } from './errors';
import type { Json, StoredValue } from './values';

/** The items that every session has. */
export interface BuiltIns {
  /** 32 hex digits. */
  readonly session_id: string;
  /** The address that started the session. */
  readonly ip_address: string;
  /** The first 120 characters of the User-Agent header that started the session. */
  readonly user_agent: string;
  /** When the session started or last had a timed ID change, in Unix seconds. */
  readonly last_activity: number;
}

export type TempItem = readonly [value: Json, lastSecond: number];

/** All of a session but its built-in items. */
export interface Contents {
  items: Map<string, StoredValue>;
  temp: Map<string, TempItem> | undefined;
  /** Unix seconds. */
  created: number;
  /** For each earlier ID, newest first: the last second in which it works. */
  grace: readonly number[] | undefined;
  /** When the session got its ID, if a renewal has since moved `last_activity` past that time. */
  rotated: number | undefined;
  /** For a session that has moved here: until this Unix time, no process moves it back. */
  pinnedUntil: number | undefined;
  /** For an item that was set again to the same value: a token that tells the two apart. */
  stamps: Map<string, string> | undefined;
  /** A value as the format holds it, in place of `previous`. Throws a TypeError if it would be lost. */
  encodeValue: (key: string, value: Json, previous?: StoredValue) => StoredValue;
}

export interface SessionState {
  builtIns: BuiltIns;
  contents: Contents;
  /** Its record is in a format that is accepted but no longer written, and is due for rewriting. */
  needsRewrite?: boolean;
}

/** Why a cookie did not count. */
export type RejectionReason =
  'malformed' | 'signature' | 'expired' | 'ip_address' | 'user_agent' | 'unknown_id';

export function isBuiltIn(key: string): key is keyof BuiltIns {
  return (
    key === 'session_id' || key === 'ip_address' || key === 'user_agent' || key === 'last_activity'
  );
}

export function unixNow(): number {
  return Math.floor(Date.now() / 1000);
}

export const keepAsJson: Contents['encodeValue'] = (_key, value) => value;

export function emptyContents(created: number, encodeValue = keepAsJson): Contents {
  return {
    items: new Map(),
    temp: undefined,
    created,
    grace: undefined,
    rotated: undefined,
    pinnedUntil: undefined,
    stamps: undefined,
    encodeValue,
  };
}

export function isPinned({ pinnedUntil }: Contents): boolean {
  return pinnedUntil !== undefined && pinnedUntil >= unixNow();
}

/** A pin that has run out is stored for another hour, so that its store can still renew it. */
export function keepsPin({ pinnedUntil }: Contents): boolean {
  return pinnedUntil !== undefined && pinnedUntil + 3600 >= unixNow();
}

/** When the session started, or last had a timed ID change. */
export function timeOfRotation({ builtIns, contents }: SessionState): number {
  return contents.rotated ?? builtIns.last_activity;
}

/** The tempdata whose time is not up. */
export function liveTempItems({ temp }: Contents): [string, TempItem][] {
  const now = unixNow();
  return temp ? [...temp].filter(([, [, lastSecond]]) => lastSecond >= now) : [];
}

/** The item in which versions 3 and 4 say which others are flashdata or tempdata. */
export const MARKS = '__ci_vars';

/**
 * Under version 2, `__ci_vars` is a key like any other. Only version 2 has a list of tempdata, so
 * a session with such an item stores that list even when it is empty, to show who wrote it.
 */
export function keepsEmptyTemp({ temp, items }: Contents): boolean {
  return temp !== undefined && items.has(MARKS);
}

/** A sentence for the errors about size. */
export function largestItems(contents: Contents): string {
  const sizes = [...contents.items, ...liveTempItems(contents).map(([k, [v]]) => [k, v] as const)]
    .map(([key, value]) => ({ key, size: Buffer.byteLength(JSON.stringify(value)) }))
    .sort((a, b) => b.size + b.key.length - a.size - a.key.length)
    .slice(0, 3)
    .map(({ key, size }) => `${key.slice(0, 60)} (${withCommas(size)})`);
  return `Largest items: ${sizes.join(', ') || 'none'}.`;
}
