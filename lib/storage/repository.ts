import type { Settings } from '../config/settings';
import type { Format, OpenedCookie } from '../formats/format';
import type { Client } from '../http/client';
import type { Change } from '../model/changes';
import { isExpired } from '../model/expiry';
import type { MaybePromise } from '../model/maybe-promise';
import type { HeldPhpLock } from '../model/php-store';
import type { BuiltIns, RejectionReason, SessionState } from '../model/state';
import type { SessionRecord } from '../model/store';
import type { Collector } from './collector';
import type { StoreRunner } from './store-runner';

/**
 * Loads, saves and ends sessions, for one driver in one format. There are three:
 *
 * - `CookieRepository`, in drivers/cookie.ts, where the cookie holds the whole session.
 * - `StoreRepository`, on any `SessionStore`. It needs no lock. lib/users/ has a subclass.
 * - `PhpRepository`, on the records of a live CodeIgniter 3 or 4 site. It waits for PHP's locks.
 *
 * request/resolver.ts calls `load()` before the route, and request/committer.ts calls the rest.
 */
export interface Repository extends Saver {
  /** The session that `claim` names, if this request may have it. It is renewed if that is due. */
  load(claim: SessionClaim, request: RequestInfo): MaybePromise<LoadedSession | RejectionReason>;
  /** Deletes a session, and says whether it was still there. */
  end(session: LoadedSession): MaybePromise<boolean>;
}

/** What a request needs once it has its session. As a rule that is the site's repository itself. */
export interface Saver {
  /** These three decide the cookie. */
  readonly settings: Settings;
  readonly format: Format;
  /** Whether the items travel in the cookie. If not, the repository is a `ServerRepository`. */
  readonly inCookie: boolean;
  /** Writes a request's changes. `session` is the request's own copy, which has them already. */
  save(session: LoadedSession, changeSet: ChangeSet): MaybePromise<SaveOutcome>;
  /** The session as it is now, for a request that has nothing to write but has a cookie to send. */
  recheck(session: LoadedSession): MaybePromise<SaveOutcome>;
  end(session: LoadedSession): MaybePromise<unknown>;
  /** True if the next save may change the settings, so that its cookie cannot be foreseen. */
  readonly isUndecided?: boolean;
  /** The settings of another cookie that the response should expire, when it sets or expires ours. */
  obsoleteCookie?(client: Client, occasion: 'save' | 'logout'): Settings | undefined;
}

/** What a client is known to hold. As a rule it is a cookie that the format has opened. */
export type SessionClaim = SessionState & Pick<OpenedCookie, 'holdsItems'>;

/** The session as it is now stored, or 'ended' if it expired or another request ended it. */
export type SaveOutcome = LoadedSession | 'ended';

export interface LoadedSession extends SessionState {
  /** The record as it was last read or written. A new session has none, nor has one in a cookie. */
  record?: SessionRecord;
  /** Whether it has a later ID or a later expiry than the browser's cookie, so that a cookie is due. */
  isCookieStale?: boolean;
  /** Whether a save should send the cookie even if its value is the same, to put off its expiry. */
  resendsCookie?: boolean;
  /** For a cookie that holds no time: the earliest time at which the browser can have got it. */
  cookieTime?: number;
  /** While its request holds PHP's lock, the record is read and written through this. */
  phpLock?: HeldPhpLock | undefined;
}

/** A session that has a record. */
export interface StoredSession extends LoadedSession {
  record: SessionRecord;
}

/** What one request has to save. */
export interface ChangeSet {
  readonly changes: readonly Change[];
  /** Whether the route made any of the changes. The others, such as ageing flashdata, are ours. */
  readonly hasRouteChanges: boolean;
  /** Whether the request's copy is just its record plus these changes, and so can be written as it is. */
  readonly isCopyInSync: boolean;
  /** The random ID that this request gave the session, by starting it or by `sess_regenerate()`. */
  readonly newId: string | undefined;
  /** Whether an earlier save of this request failed. It may have reached the store all the same. */
  readonly isRetry?: boolean;
  /** Whether this request has called `set_expiration()`, before this save or an earlier one. */
  readonly setsLifetime?: boolean;
  /** From the committer's `saveAfresh()`: the last record of the session that has ended meanwhile. */
  readonly endedRecord?: SessionRecord | undefined;
  /** The request that is saving. There is none if the library saves for its own sake. */
  readonly request?: RequestInfo;
  /**
   * The repository may add steps to this. They run if the save fails, and the response then leaves
   * without `newId`, so that no browser can ever open what the save may have stored.
   */
  readonly undoSteps?: (() => void)[];
  /** Whether the changes only copy in a session from another store, and so are no new login. */
  readonly isMove?: boolean;
}

/** A save that changes nothing. A caller puts in what it does change. */
export const NO_CHANGES: ChangeSet = {
  changes: [],
  hasRouteChanges: false,
  isCopyInSync: false,
  newId: undefined,
};

/** A repository whose sessions are records in a store. Requests use only `runner` and `collector`. */
export interface ServerRepository extends Repository {
  readonly runner: StoreRunner;
  readonly collector: Collector;
  /**
   * The session that has this ID or has rotated from it, with no check of client or expiry. With
   * `rotationWindow` it takes one read, and follows only the rotations that fit into so many seconds.
   */
  find(builtIns: BuiltIns, rotationWindow?: number): Promise<FoundSession | undefined>;
  /** Puts a record under another ID, as it is. False if it has changed since it was read. */
  rename(record: SessionRecord, newId: string): Promise<boolean>;
  /** Deletes the record under this one ID. Unlike `end()`, it does not look under later IDs. */
  remove(record: SessionRecord): Promise<boolean>;
  /** The record that a session would be stored as. Throws if that is too large. */
  encode(state: SessionState): SessionRecord;
}

export interface FoundSession {
  session: StoredSession;
  /** How many times its ID has changed since it had the one that was asked for. */
  distance: number;
}

export function isServerSide(repository: Repository): repository is ServerRepository {
  return !repository.inCookie;
}

/** The request for which a session is being loaded, and what the loader can tell it. */
export interface RequestInfo {
  readonly client: Client;
  /** If so, loading must write nothing, since no response could carry a new cookie. */
  readonly isReadOnly: boolean;
  /** Sends an error to the app's `error` event, without failing the request. */
  reportError(error: unknown): void;
  /** Tells the app that a cookie with this value did not count. */
  reportRejection(reason: RejectionReason, cookieValue: string): void;
  /** Emits another event on the app. */
  emit(event: string): void;
  /** Says that the browser's cookie may be valid elsewhere, so an empty session must not replace it. */
  keepCookie(): void;
}

/** The same client, for a lookup that writes nothing and tells nobody. */
export function readOnlyRequest({ client }: RequestInfo): RequestInfo {
  const ignore = (): void => {};
  return {
    client,
    isReadOnly: true,
    reportError: ignore,
    reportRejection: ignore,
    emit: ignore,
    keepCookie: ignore,
  };
}

/** Why this client may not resume this session. Undefined if it may. */
export function reasonToReject(
  state: SessionState,
  client: Client,
  settings: Settings,
  now: number,
): RejectionReason | undefined {
  const { ip_address, user_agent } = state.builtIns;
  if (isExpired(settings, state, now)) return 'expired';
  if (settings.sess_match_ip && !client.isAt(ip_address)) return 'ip_address';
  if (settings.sess_match_useragent && !isSameAgent(client.agent(), user_agent))
    return 'user_agent';
  return undefined;
}

/** CodeIgniter trims both agents before it compares them. */
function isSameAgent(a: string, b: string): boolean {
  return a === b || a.trim() === b.trim();
}
