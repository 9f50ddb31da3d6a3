import type { Settings } from '../config/settings';
import type { Format } from '../formats/format';
import type { Client } from '../http/client';
import { hasCode } from '../model/errors';
import { hasSameExpiry, oldestLiveActivity, recordTtl } from '../model/expiry';
import type { BuiltIns, RejectionReason, SessionState } from '../model/state';
import type { Deadline, SessionRecord, SessionStore } from '../model/store';
import { Collector } from './collector';
import { awaitsConfirmation, confirmedGrace, isInGrace, UNTIL_CONFIRMED } from './grace';
import { KeyedQueue } from './keyed-queue';
import {
  endReasonOf,
  MAX_DELETE_TRIES,
  RecordCodec,
  RecordFinder,
  RecordWriter,
  undeletedError,
  type FoundRecord,
  type Write,
} from './records';
import { Renewer } from './renewal';
import {
  NO_CHANGES,
  reasonToReject,
  type ChangeSet,
  type FoundSession,
  type LoadedSession,
  type RequestInfo,
  type SaveOutcome,
  type ServerRepository,
  type SessionClaim,
  type StoredSession,
} from './repository';
import { checkDeadline, StoreRunner } from './store-runner';

/*
 * Sessions in any `SessionStore`, kept whole under parallel requests with no lock. Every write is
 * a compare-and-set: `store.replace()` succeeds only if the record is still as it was read.
 *
 * A save goes like this:
 * 1. Write the request's copy of the session in place of the record that the request read.
 * 2. If that fails, another request has written first, or has rotated the ID. Find the record as it
 *    is now, under the same ID or a later one.
 * 3. Apply this request's changes to that record, and try to replace it. If that fails, go to 2.
 * 4. If there is no record, the session has ended. The changes are not saved, except that the
 *    committer's `saveAfresh()` may start a new session with them.
 *
 * What must stay true:
 * - A record is inserted only for a new session. So a slow request cannot revive one that has ended.
 * - A change of ID is one atomic `replace()`. So a session never has two records, or none.
 */
export class StoreRepository implements ServerRepository {
  readonly inCookie = false;
  readonly runner: StoreRunner;
  readonly collector: Collector;
  readonly #renewer: Renewer;
  readonly #finder: RecordFinder;
  readonly #writer: RecordWriter;
  protected readonly codec: RecordCodec;
  readonly #retries = new KeyedQueue();

  constructor(
    protected readonly store: SessionStore,
    readonly settings: Settings,
    readonly format: Format,
  ) {
    const oldestLive = (): number =>
      oldestLiveActivity(settings, format.now() - format.maxClockOffset());
    this.runner = new StoreRunner(store, settings.sess_store_timeout);
    this.collector = new Collector(store, this.runner, oldestLive);
    this.#renewer = new Renewer(settings, { hasGrace: format.storesGrace });
    this.#finder = new RecordFinder(store, this.#renewer.ids, settings);
    this.#writer = new RecordWriter(store, settings, format);
    this.codec = new RecordCodec(format, settings);
  }

  load(
    cookie: SessionClaim,
    request: RequestInfo,
  ): Promise<LoadedSession | RejectionReason> | RejectionReason {
    const reason = reasonToReject(cookie, request.client, this.settings, this.format.now());
    if (reason) return reason;
    // A cookie that holds items was set by the cookie driver, and has no record.
    if (cookie.holdsItems) return 'unknown_id';

    let unrenewed: StoredSession | undefined;
    const readAndRenew = async (deadline: Deadline): Promise<LoadedSession | RejectionReason> => {
      for (;;) {
        const session = await this.read(cookie, request.client, deadline);
        if (typeof session === 'string' || request.isReadOnly) return session;
        unrenewed = session;
        const next =
          session.builtIns.session_id === cookie.builtIns.session_id
            ? this.#renewOrConfirm(session, request.client)
            : this.#refreshForEarlierId(session);
        if (!next) return session;
        const outcome = await this.write({ previous: session.record, next }, deadline);
        if (outcome !== 'conflict') return outcome;
      }
    };
    return this.runner.run(readAndRenew).catch((error: unknown) => {
      // A store that only refuses our renewal must not lock out a user whose session was read.
      const fallback = hasCode(error, 'SESSION_RECORD_UNREADABLE') ? 'malformed' : unrenewed;
      if (!fallback) throw error;
      request.reportError(error);
      return fallback;
    });
  }

  save(session: LoadedSession, changeSet: ChangeSet): Promise<SaveOutcome> {
    return this.runner.run((deadline) =>
      session.record
        ? this.#update(session as StoredSession, changeSet, deadline)
        : this.#insert(session, changeSet, deadline),
    );
  }

  /** This starts at step 2, and writes only if the record needs rewriting, as one in an old format does. */
  recheck(session: LoadedSession): Promise<SaveOutcome> {
    return this.runner.run((deadline) =>
      this.#mergeInTurn(session as StoredSession, NO_CHANGES, deadline),
    );
  }

  async end({ record, builtIns }: LoadedSession): Promise<boolean> {
    if (!record) return false;
    return this.runner.run(async (deadline) => {
      let id = record.session_id;
      let triesOfId = 0;
      while (triesOfId < MAX_DELETE_TRIES) {
        if (await this.store.remove(id, checkDeadline(deadline))) return true;
        // The ID may have rotated since the record was read.
        const found = await this.#findCurrent(id, builtIns, deadline);
        if (!found) return false;
        triesOfId = found.distance === 0 ? triesOfId + 1 : 0;
        id = found.record.session_id;
      }
      throw undeletedError();
    });
  }

  async find(builtIns: BuiltIns, rotationWindow?: number): Promise<FoundSession | undefined> {
    const found = await this.runner.run((deadline) =>
      rotationWindow === undefined
        ? this.#findCurrent(builtIns.session_id, builtIns, deadline)
        : this.#finder.findInOneRead(builtIns.session_id, rotationWindow, deadline),
    );
    if (!found || endReasonOf(found.record)) return undefined;
    // The command line asks by ID alone, with no address or agent.
    const identity = builtIns.ip_address ? builtIns : found.record;
    return { session: this.codec.decode(found.record, identity), distance: found.distance };
  }

  rename(record: SessionRecord, session_id: string): Promise<boolean> {
    const ttl = recordTtl(this.settings, record.last_activity, this.format.now());
    return this.runner.run((deadline) =>
      this.store.replace(record, { ...record, session_id }, ttl, deadline),
    );
  }

  remove({ session_id }: SessionRecord): Promise<boolean> {
    return this.runner.run((deadline) => this.store.remove(session_id, deadline));
  }

  encode(state: SessionState): SessionRecord {
    return this.codec.encode(state);
  }

  /** The session that a cookie names, if the cookie's ID is the current one or is in its grace. */
  protected async read(
    opened: SessionClaim,
    client: Client,
    deadline: Deadline,
  ): Promise<StoredSession | RejectionReason> {
    const { settings } = this;
    const cookie = opened.builtIns;
    const now = this.format.now();
    // The finder follows the cookie's ID through one rotation, and through as many more as fit into
    // these seconds. An ID that is further behind cannot be in grace.
    const rotationWindow = Math.min(settings.sess_rotation_grace, now - cookie.last_activity);
    const found = await this.#finder.find(cookie.session_id, rotationWindow, deadline);
    if (!found) return 'unknown_id';
    const { record, distance } = found;
    const endReason = endReasonOf(record);
    if (endReason) return endReason;
    const session = this.codec.decode(record, cookie);
    if (distance > 0 && !isInGrace(session, distance, settings, now)) return 'unknown_id';
    const reason =
      this.codec.mismatch(record, cookie) ?? reasonToReject(session, client, settings, now);
    if (reason) return reason;
    session.isCookieStale = distance > 0 || !hasSameExpiry(session, opened);
    return session;
  }

  /** Every save and every renewal writes through here, so that a subclass can add to that. */
  protected write(write: Write, deadline: Deadline): Promise<StoredSession | 'conflict'> {
    return this.#writer.write(write, deadline);
  }

  /** The session after its renewal, or after step 2 of grace.ts. Undefined if neither is due. */
  #renewOrConfirm(session: StoredSession, client: Client): StoredSession | undefined {
    const now = this.format.now();
    const renewed = this.#renewer.renewIfDue(session, client, now);
    if (!renewed && !awaitsConfirmation(session)) return undefined;
    const { builtIns, contents } = renewed ?? session;
    const grace = confirmedGrace(session, this.settings, now);
    if (builtIns.session_id !== session.record.session_id) grace.unshift(UNTIL_CONFIRMED);

    const state = { ...session, builtIns, contents: { ...contents, grace } };
    if (renewed) return this.#toRenewed(state);
    return { ...this.#asStored(state), isCookieStale: session.isCookieStale };
  }

  #refreshForEarlierId(session: StoredSession): StoredSession | undefined {
    const refreshed = this.#renewer.refreshIfDue(session, this.format.now());
    return refreshed && this.#toRenewed({ ...session, ...refreshed });
  }

  #toRenewed(state: SessionState): StoredSession | undefined {
    const next = this.#asStored(state);
    // Skip a refresh if the record has no room for `rotatedAt`. Grace would then be counted from the
    // new `last_activity` (see `graceOf()`), and the previous ID would work again.
    if (next.contents.rotatedAt !== state.contents.rotatedAt) return undefined;
    next.isCookieStale = true;
    return next;
  }

  /** The request goes on with what the record really holds, which may have had no room for `grace`. */
  #asStored(state: SessionState): StoredSession {
    return this.codec.decode(this.codec.encodeAnySize(state), state.builtIns);
  }

  async #insert(
    state: SessionState,
    changeSet: ChangeSet,
    deadline: Deadline,
  ): Promise<SaveOutcome> {
    const next = { ...state, record: this.codec.encode(state) };
    const outcome = await this.write({ previous: undefined, next, changeSet }, deadline);
    return outcome === 'conflict' ? 'ended' : outcome;
  }

  async #update(
    session: StoredSession,
    changeSet: ChangeSet,
    deadline: Deadline,
  ): Promise<SaveOutcome> {
    const { record } = session;
    const next = changeSet.isCopyInSync
      ? this.#toStored(session, changeSet.newId)
      : this.#merge(record, session, changeSet);
    const outcome = await this.write({ previous: record, next, changeSet }, deadline);
    return outcome === 'conflict' ? this.#mergeInTurn(session, changeSet, deadline) : outcome;
  }

  /** Saves that lost a race take turns, or n of them would need n² round trips. */
  #mergeInTurn(
    session: StoredSession,
    changeSet: ChangeSet,
    deadline: Deadline,
  ): Promise<SaveOutcome> {
    const merge = (): Promise<SaveOutcome> => this.#mergeUntilSaved(session, changeSet, deadline);
    return this.#retries.run(session.record.session_id, merge, deadline);
  }

  /** Steps 2 to 4. */
  async #mergeUntilSaved(
    session: StoredSession,
    changeSet: ChangeSet,
    deadline: Deadline,
  ): Promise<SaveOutcome> {
    let lastSeenId = session.record.session_id;
    for (;;) {
      let current = (await this.#findCurrent(lastSeenId, session.builtIns, deadline))?.record;
      // The database library may have sent our write twice, so the record may have the new ID already.
      if (!current && changeSet.newId) current = await this.store.read([changeSet.newId], deadline);
      if (!current || endReasonOf(current)) return 'ended';
      const next = this.#merge(current, session, changeSet);
      const isUnchanged =
        next.record.session_id === current.session_id &&
        next.record.user_data === current.user_data;
      if (isUnchanged) return next;
      const outcome = await this.write({ previous: current, next, changeSet }, deadline);
      if (outcome !== 'conflict') return outcome;
      lastSeenId = current.session_id;
    }
  }

  /** The session in `record`, with a request's changes applied. */
  #merge(record: SessionRecord, session: SessionState, changeSet: ChangeSet): StoredSession {
    const state = this.codec.decode(record, session.builtIns);
    for (const change of changeSet.changes) change(state.contents);
    return this.#toStored(state, changeSet.newId);
  }

  /** A session with the record that it is to be stored as. A random ID ends all grace, and any lock. */
  #toStored(state: SessionState, newId: string | undefined): StoredSession {
    const builtIns = newId ? { ...state.builtIns, session_id: newId } : state.builtIns;
    const contents = newId
      ? { ...state.contents, grace: undefined, lease: undefined }
      : state.contents;
    const { needsRewrite } = state;
    const record = this.codec.encode({ builtIns, contents, needsRewrite });
    return { builtIns, contents, needsRewrite, record };
  }

  /** The record that had this ID, after all the rotations that it can have had since it was loaded. */
  #findCurrent(id: string, loaded: BuiltIns, deadline: Deadline): Promise<FoundRecord | undefined> {
    const age = this.format.now() + this.format.maxClockOffset() - loaded.last_activity;
    return this.#finder.find(id, age, deadline);
  }
}
