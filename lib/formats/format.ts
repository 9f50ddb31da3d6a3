import type { Contents, SessionState } from '../model/state';
import type { SessionRecord } from '../model/store';

/** What a format must know of the way its bytes travel. */
export interface Medium {
  /** Whether the items are in a record rather than in the cookie. */
  serverSide: boolean;
  /** The character set that the settings name for the database connection. */
  connectionCharset?: string;
}

export interface OpenedCookie extends SessionState {
  /** What was inside the signature or the seal. */
  text: string;
  /** Whether it carries items, or names a record. Undefined where the two look alike. */
  holdsItems: boolean | undefined;
  /** See `Settings.scopeToTag`. */
  scopeTag?: string;
}

/** How a session becomes bytes and back. A format knows nothing of where the bytes go. */
export interface Format {
  /** Whether its records have room for `Contents.grace`. */
  readonly storesGrace: boolean;
  /** The clock of `last_activity`, in seconds. */
  now(): number;
  /** How many seconds behind `now()` a record that it reads may have been stamped. */
  clockLag(): number;
  /** A random ID, for a new session or in place of `old`. */
  newId(old?: string): string;
  newContents(): Contents;

  openCookie(value: string): OpenedCookie | 'malformed' | 'signature';
  /** The same session always gives the same text. */
  packCookie(state: SessionState, withContents: boolean): string;
  sealCookie(text: string): string;

  /** Undefined when the record is not in this format. */
  readRecord(record: SessionRecord): SessionState | undefined;
  writeRecord(state: SessionState): SessionRecord;
}

/** Text that every column can hold, whatever its character set. */
export function printable(text: string): string {
  return text.replace(/[^ -~]/g, '?');
}
