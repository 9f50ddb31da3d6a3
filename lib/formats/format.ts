// A format turns a session into a cookie or a record, and back. It does no input or output.
//
// Writing a cookie takes two steps:
// 1. `serializeCookie()` serializes the session to a text.
// 2. `protectCookie()` signs or encrypts that text, which gives the cookie's value.
// They are separate so that a caller can compare the text with the one that the browser sent, and
// skip the cryptography when nothing has changed.
//
// `openCookie()` undoes both steps. It does not check the session's age, address or user agent:
// the repository does that afterwards.
//
// The formats are in native/ (the default), ci2/ (CodeIgniter 2) and ci3/ (CodeIgniter 3 and 4).
// The last two are built on php/, which reads and writes PHP's serialize() notation.
import type { Contents, SessionState } from '../model/state';
import type { SessionRecord } from '../model/store';

/** Where the driver keeps a session's items. CodeIgniter 2's formats limit the items by this. */
export interface StorageInfo {
  /** Whether the items are in a record rather than in the cookie. */
  serverSide: boolean;
  /** The character set that the settings name for the database connection. */
  connectionCharset?: string;
  /** Whether a record cannot have a NUL. */
  refusesNul?: boolean;
}

/** The session that a cookie describes. If its items are in a record, they are not loaded yet. */
export interface OpenedCookie extends SessionState {
  /** The cookie's text, decrypted and without its signature, as `serializeCookie()` returns it. */
  text: string;
  /**
   * True if the cookie carries the items, and false if it only names a record. It is undefined for
   * a CodeIgniter 2 cookie with no items, which could be either.
   */
  holdsItems: boolean | undefined;
  /** A short hash of the domain and path that the cookie was set for. See `Settings.scopeToTag`. */
  scopeTag?: string;
}

/** Converts sessions to cookies and records, and back. */
export interface Format {
  /** Whether a record in this format can store `Contents.grace`. */
  readonly storesGrace: boolean;
  /** Whether its cookies and records can store `Contents.lifetime`. */
  readonly storesLifetime: boolean;
  /** The current time in seconds, on the clock that this format uses for `last_activity`. */
  now(): number;
  /**
   * How many seconds a stored `last_activity` may be behind `now()` at the moment it is written.
   * This is 0 unless the store also has CodeIgniter 2's records, which may use another clock.
   */
  maxClockOffset(): number;
  /** A random session ID. If it replaces the ID `old`, it may keep that ID's first digits. */
  newId(old?: string): string;
  /** The contents that a new session starts with. */
  newContents(): Contents;

  /**
   * Checks a cookie's value and parses it. The result is `'malformed'` if the value does not have
   * this format's layout, and `'signature'` if none of the keys verifies or decrypts it.
   */
  openCookie(value: string): OpenedCookie | 'malformed' | 'signature';
  /**
   * Serializes a session to a cookie's text. The same session always gives the same text.
   * `withContents` is true if the items go in the cookie, and false if a record holds them.
   */
  serializeCookie(state: SessionState, withContents: boolean): string;
  /** Turns a text from `serializeCookie()` into a cookie's value, signed or encrypted if there is a key. */
  protectCookie(text: string): string;

  /** Parses a record. The result is undefined if the record is damaged or in another format. */
  readRecord(record: SessionRecord): SessionState | undefined;
  /** Serializes a session to the record that a store should save. */
  writeRecord(state: SessionState): SessionRecord;
}
