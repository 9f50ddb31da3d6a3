import type { Settings } from '../config/settings';
import type { Format } from '../formats/format';
import type { Client } from '../http/client';
import type { Change } from '../model/changes';
import type { NowOrLater } from '../model/now-or-later';
import type { RejectionReason, SessionState } from '../model/state';
import type { SessionRecord } from '../model/store';
import type { Supervisor } from './supervisor';

/** Keeps sessions between requests, for one driver in one format. */
export interface Keeper {
  readonly settings: Settings;
  readonly format: Format;
  /** Whether the items travel in the cookie. */
  readonly inCookie: boolean;
  readonly supervisor?: Supervisor;
  /** The session behind a genuine cookie, after any ID change that is due. */
  load(cookie: SessionState, visit: Visit): NowOrLater<LoadedSession | RejectionReason>;
  /** The session as it was stored, or undefined if another request has ended it. */
  save(session: LoadedSession, commit: Commit): NowOrLater<LoadedSession | undefined>;
  end(session: LoadedSession): NowOrLater<void>;
}

export interface LoadedSession extends SessionState {
  /** For a server-side driver: the record as last read or written. */
  record?: SessionRecord;
}

/** The request for which a session is loaded. */
export interface Visit {
  readonly client: Client;
  readonly isReadOnly: boolean;
  report(error: unknown): void;
}

export interface Commit {
  readonly changes: readonly Change[];
  /** Whether any of the changes is the route's own. */
  readonly isWritten: boolean;
  /** Whether the session's contents are exactly those of its record, with the changes. */
  readonly isExact: boolean;
  /** The random ID that this request gave the session, if it did. */
  readonly newId: string | undefined;
}
