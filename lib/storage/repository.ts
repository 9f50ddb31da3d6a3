import type { Settings } from '../config/settings';
import type { Format, OpenedCookie } from '../formats/format';
import type { Client } from '../http/client';
import type { Change } from '../model/changes';
import type { MaybePromise } from '../model/maybe-promise';
import type { BuiltIns, RejectionReason, SessionState } from '../model/state';
import type { SessionRecord } from '../model/store';
import type { StoreRunner } from './store-runner';

/** Keeps sessions between requests, for one driver in one format. */
export interface Repository {
  readonly settings: Settings;
  readonly format: Format;
  /** Whether the items travel in the cookie. */
  readonly inCookie: boolean;
  readonly runner?: StoreRunner;
  /** The session behind a genuine cookie, after any ID change that is due. */
  load(cookie: OpenedCookie, visit: Visit): MaybePromise<LoadedSession | RejectionReason>;
  /** The session as it was stored, or undefined if another request has ended it. */
  save(session: LoadedSession, commit: ChangeSet): MaybePromise<LoadedSession | undefined>;
  /** False if it had ended already. */
  end(session: LoadedSession): MaybePromise<boolean>;
}

/** A repository whose sessions are records in a store. */
export interface ServerRepository extends Repository {
  readonly runner: StoreRunner;
  /**
   * The session that an ID leads to, with no check of the client. With `seconds` it takes one read,
   * and follows only the ID changes that fit into that time.
   */
  find(builtIns: BuiltIns, seconds?: number): Promise<Found | undefined>;
  /** Puts a record under another ID, as it is. False if it has changed in any way since it was read. */
  rename(record: SessionRecord, newId: string): Promise<boolean>;
  /** Deletes the record under this one ID. Unlike `end()`, it does not look under later IDs. */
  remove(record: SessionRecord): Promise<boolean>;
  /** Throws if the session is too large. */
  encode(state: SessionState): SessionRecord;
}

export function isServerSide(repository: Repository): repository is ServerRepository {
  return !repository.inCookie;
}

export interface Found {
  session: LoadedSession & { record: SessionRecord };
  /** How many timed changes it is past the ID that was asked for. */
  distance: number;
}

export interface LoadedSession extends SessionState {
  /** For a server-side driver: the record as last read or written. */
  record?: SessionRecord;
  /** It has a later ID or a later expiry than the browser's cookie. */
  renewed?: boolean;
  /** A save sends the cookie even though it is unchanged, to put off its expiry. */
  resendsCookie?: boolean;
  /** For a cookie that holds no time: the earliest time at which the browser can have got it. */
  cookieTime?: number;
  /** During a move: the repository that has it, which may be that of an earlier set-up. */
  home?: Repository;
  /** The browser has the cookie of the other set-up. */
  hasMoved?: boolean;
  origin?: Origin;
}

/** The earlier set-up of a session that is on its way into a cookie, and may not fit. */
export interface Origin {
  readonly repository: Repository;
  readonly session: LoadedSession;
  /** What the request has saved back there so far. */
  applied?: Change[];
  reopen(): Promise<LoadedSession | RejectionReason>;
  onLeave(): void;
}

/** The request for which a session is loaded. */
export interface Visit {
  readonly client: Client;
  readonly isReadOnly: boolean;
  report(error: unknown): void;
  /** Although the cookie does not count, an empty session must not take its place. */
  spareCookie(): void;
}

export interface ChangeSet {
  readonly changes: readonly Change[];
  /** Whether any of the changes is the route's own. */
  readonly isWritten: boolean;
  /** Whether the session's contents are exactly those of its record, with the changes. */
  readonly isExact: boolean;
  /** The random ID that this request gave the session, if it did. */
  readonly newId: string | undefined;
  /** Whether an earlier save of this request failed. It may have reached the store all the same. */
  readonly isRetry?: boolean;
}
