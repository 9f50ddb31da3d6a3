import type { Settings } from '../config/settings';
import { printable, type Format, type OpenedCookie } from '../formats/format';
import { hasCode } from '../model/errors';
import type { BuiltIns, RejectionReason, SessionState } from '../model/state';
import type { Deadline, SessionRecord, SessionStore } from '../model/store';
import { checkDeadline } from './deadline';
import { awaitsConfirmation, isInGrace, maxChanges, nextGrace } from './grace';
import type { ChangeSet, Found, LoadedSession, ServerRepository, Visit } from './repository';
import { Lifetime } from './rotation';
import { tooLargeError, unreadableError, type StoredSession } from './record-errors';
import { StoreRunner } from './store-runner';
import { KeyedQueue } from './keyed-queue';

const IDS_PER_READ = 64;
const MAX_READS_PER_SEARCH = 64;

interface FoundRecord {
  record: SessionRecord;
  /** How many timed changes the record is past the ID that we knew. */
  distance: number;
}

/**
 * Keeps a session whole under parallel requests, in any store and with no lock. Every write is a
 * compare-and-set, and a record that has gone is looked for under the IDs it may have become.
 */
export class StoreRepository implements ServerRepository {
  readonly inCookie = false;
  readonly runner: StoreRunner;
  readonly #lifetime: Lifetime;
  readonly #turns = new KeyedQueue();

  constructor(
    private readonly store: SessionStore,
    readonly settings: Settings,
    readonly format: Format,
  ) {
    const oldestLive = (): number => format.now() - format.clockLag() - settings.sess_expiration;
    this.runner = new StoreRunner(store, settings.sess_store_timeout, oldestLive);
    this.#lifetime = new Lifetime(settings, format, format.storesGrace);
  }

  load(
    cookie: OpenedCookie,
    visit: Visit,
  ): Promise<LoadedSession | RejectionReason> | RejectionReason {
    const refusal = this.#lifetime.refuse(cookie, visit.client);
    if (refusal) return refusal;
    if (cookie.holdsItems) return 'unknown_id';
    // The session as it was read, while our own upkeep is being written.
    let unrenewed: LoadedSession | undefined;
    return this.runner
      .run((deadline) =>
        this.#resume(cookie.builtIns, visit, deadline, (read) => (unrenewed = read)),
      )
      .catch((error: unknown) => {
        const isUnreadable = hasCode(error, 'SESSION_RECORD_UNREADABLE');
        if (!isUnreadable && !unrenewed) throw error;
        visit.report(error);
        return isUnreadable ? 'malformed' : unrenewed!;
      });
  }

  save(session: LoadedSession, commit: ChangeSet): Promise<LoadedSession | undefined> {
    return this.runner.run((deadline) =>
      session.record
        ? this.#update(session as StoredSession, commit, deadline)
        : this.#create(session, commit, deadline),
    );
  }

  async end({ record }: LoadedSession): Promise<boolean> {
    if (!record) return false;
    return this.runner.run(async (deadline) => {
      let last: SessionRecord | undefined = record;
      while (last && !(await this.store.remove(last.session_id, checkDeadline(deadline)))) {
        last = (await this.#follow(last, deadline))?.record;
      }
      return last !== undefined;
    });
  }

  rename(record: SessionRecord, session_id: string): Promise<boolean> {
    const ttl = this.#ttl({ builtIns: record });
    return this.runner.run((deadline) =>
      this.store.replace(record, { ...record, session_id }, ttl, deadline),
    );
  }

  remove({ session_id }: SessionRecord): Promise<boolean> {
    return this.runner.run((deadline) => this.store.remove(session_id, deadline));
  }

  async find(builtIns: BuiltIns, seconds?: number): Promise<Found | undefined> {
    const found = await this.runner.run((deadline) =>
      seconds === undefined
        ? this.#follow(builtIns, deadline)
        : this.#findInOneRead(builtIns.session_id, seconds, deadline),
    );
    const client = builtIns.ip_address ? builtIns : found?.record;
    return found && { session: this.#decode(found.record, client!), distance: found.distance };
  }

  encode(state: SessionState): SessionRecord {
    const record = this.#encode(state);
    if (record.user_data.length <= this.settings.sess_max_size) return record;
    throw tooLargeError(record, state, this.settings);
  }

  /** Reads the session that a cookie names, and changes its ID when that is due. */
  async #resume(
    cookie: BuiltIns,
    { client, isReadOnly }: Visit,
    deadline: Deadline,
    onRead: (session: LoadedSession) => void,
  ): Promise<LoadedSession | RejectionReason> {
    const { settings } = this;
    for (;;) {
      const now = this.format.now();
      // An ID in grace was replaced at most that long ago, or has an unused successor.
      const reach = Math.min(settings.sess_rotation_grace, now - cookie.last_activity);
      const found = await this.#find(cookie.session_id, reach, deadline);
      if (!found) return 'unknown_id';
      const { record, distance } = found;
      const state = this.#decode(record, cookie);
      if (distance > 0 && !isInGrace(state, distance, settings, now)) return 'unknown_id';
      const reason = this.#mismatch(record, cookie) ?? this.#lifetime.refuse(state, client);
      if (reason) return reason;
      state.renewed = distance > 0 || state.builtIns.last_activity !== cookie.last_activity;
      // A browser on an earlier ID has yet to get this one, so this one must not move on.
      if (distance > 0 || isReadOnly) return state;

      const renewed = this.#lifetime.renew(state, client);
      if (!renewed && !awaitsConfirmation(state)) return state;
      onRead(state);
      const { builtIns, contents } = renewed ?? state;
      const grace = nextGrace(state, builtIns.session_id !== record.session_id, settings, now);
      const written = this.#encode({ ...state, builtIns, contents: { ...contents, grace } });
      // The request goes on with what the record really holds, which may lack the bookkeeping.
      const next = this.#decode(written, cookie);
      // Without its time, an ID that is kept would look new, and its predecessor would work again.
      if (next.contents.rotated !== contents.rotated && renewed) return state;
      next.renewed = state.renewed || renewed !== undefined;
      if (await this.#replace(record, next, deadline)) return next;
    }
  }

  async #create(
    state: SessionState,
    { newId, isRetry }: ChangeSet,
    deadline: Deadline,
  ): Promise<LoadedSession> {
    const record = this.encode(state);
    const hints = { isIdRandom: newId === record.session_id };
    const created = { ...state, record };
    if (isRetry) await this.#createAgain(created, deadline);
    else await this.store.insert(record, this.#ttl(state), deadline, hints);
    return created;
  }

  /** The earlier insert may have landed, or may yet, and a store then ignores or refuses ours. */
  async #createAgain(session: StoredSession, deadline: Deadline): Promise<void> {
    const { record } = session;
    const read = (): Promise<SessionRecord | undefined> =>
      this.store.read([record.session_id], checkDeadline(deadline));
    let stored = await read();
    if (!stored) {
      await this.store.insert(record, this.#ttl(session), checkDeadline(deadline));
      stored = await read();
    }
    while (stored && stored.user_data !== record.user_data) {
      if (await this.#replace(stored, session, deadline)) return;
      stored = await read();
    }
  }

  /** Applies a request's changes to the record as it is now. Undefined if the session has ended. */
  async #update(
    session: StoredSession,
    { changes, newId, isExact }: ChangeSet,
    deadline: Deadline,
  ): Promise<LoadedSession | undefined> {
    const { record: known, builtIns, contents, needsRewrite } = session;
    const finish = (state: StoredSession): StoredSession => {
      if (newId) {
        state.builtIns = { ...state.builtIns, session_id: newId };
        state.contents = { ...state.contents, grace: undefined };
      }
      state.record = this.encode(state);
      return state;
    };
    const merge = (record: SessionRecord): StoredSession => {
      const state = this.#decode(record, builtIns);
      for (const change of changes) change(state.contents);
      return finish(state);
    };

    // With no change to make, the caller wants to know that the ID is current before it is sent.
    if (changes.length > 0 || newId) {
      const next = isExact
        ? finish({ record: known, builtIns, contents, needsRewrite })
        : merge(known);
      if (await this.#replace(known, next, deadline)) return next;
    }
    const retry = async (): Promise<LoadedSession | undefined> => {
      for (let last = known; ;) {
        const current = (await this.#follow(last, deadline))?.record;
        // A client that sends a command again after a lost reply may have renamed it already.
        const record = current ?? (newId && (await this.store.read([newId], deadline)));
        if (!record) return undefined;
        const merged = merge(record);
        const isDone =
          merged.record.session_id === record.session_id &&
          merged.record.user_data === record.user_data;
        if (isDone || (await this.#replace(record, merged, deadline))) return merged;
        last = record;
      }
    };
    // Commits that lost a race go one at a time, or n of them would need n² round trips.
    return this.#turns.take(known.session_id, retry, deadline);
  }

  #follow(known: BuiltIns, deadline: Deadline): Promise<FoundRecord | undefined> {
    const age = this.format.now() + this.format.clockLag() - known.last_activity;
    return this.#find(known.session_id, age, deadline);
  }

  /** Looks under `id`, then under what so many seconds of timed changes could have made of it. */
  async #find(id: string, seconds: number, deadline: Deadline): Promise<FoundRecord | undefined> {
    const record = await this.store.read([id], checkDeadline(deadline));
    if (record) return { record, distance: 0 };

    const laterIds = this.#lifetime.ids.laterIds(id, maxChanges(seconds, this.settings));
    for (let reads = 0; reads < MAX_READS_PER_SEARCH; reads++) {
      const distances = new Map<string, number>();
      for (let next = laterIds.next(); !next.done; next = laterIds.next()) {
        if (distances.set(next.value.id, next.value.distance).size === IDS_PER_READ) break;
      }
      if (distances.size === 0) break;
      const record = await this.store.read([...distances.keys()], checkDeadline(deadline));
      if (record) return { record, distance: distances.get(record.session_id) ?? Infinity };
    }
    return undefined;
  }

  async #findInOneRead(
    id: string,
    seconds: number,
    deadline: Deadline,
  ): Promise<FoundRecord | undefined> {
    const distances = new Map([[id, 0]]);
    for (const next of this.#lifetime.ids.laterIds(id, maxChanges(seconds, this.settings))) {
      if (distances.set(next.id, next.distance).size === IDS_PER_READ) break;
    }
    const record = await this.store.read([...distances.keys()], deadline);
    return record && { record, distance: distances.get(record.session_id) ?? Infinity };
  }

  #replace(from: SessionRecord, to: StoredSession, deadline: Deadline): Promise<boolean> {
    return this.store.replace(from, to.record, this.#ttl(to), checkDeadline(deadline));
  }

  /** Not every accepted cookie is signed, so what it claims must agree with the record. */
  #mismatch(record: SessionRecord, cookie: BuiltIns): RejectionReason | undefined {
    const { sess_match_ip, sess_match_useragent } = this.settings;
    if (sess_match_ip && record.ip_address !== cookie.ip_address) return 'ip_address';
    if (!sess_match_useragent || record.user_agent === cookie.user_agent) return undefined;
    // PHP 5 stores a missing agent as 0.
    const [a, b] = [record, cookie].map(({ user_agent }) => printable(user_agent).trim() || '0');
    return a === b ? undefined : 'user_agent';
  }

  /** The column may not hold the agent's exact bytes. The cookie does. */
  #decode(record: SessionRecord, { ip_address, user_agent }: BuiltIns): StoredSession {
    const state = this.format.readRecord(record);
    if (!state) {
      const check =
        'Check sess_format, sess_accept_formats, and the charset of the database setting';
      throw unreadableError(record, `is damaged or in another format. ${check}`);
    }
    const { session_id, last_activity } = state.builtIns;
    const builtIns = { session_id, ip_address, user_agent, last_activity };
    return {
      builtIns,
      contents: state.contents,
      needsRewrite: state.needsRewrite === true,
      record,
    };
  }

  /** Bookkeeping gives way to the items, so that a full session can still change its ID. */
  #encode(state: SessionState): SessionRecord {
    const record = this.format.writeRecord(state);
    if (record.user_data.length <= this.settings.sess_max_size) return record;
    return this.format.writeRecord({
      ...state,
      contents: {
        ...state.contents,
        grace: [],
        rotated: undefined,
        pinnedUntil: undefined,
        stamps: undefined,
      },
    });
  }

  #ttl({ builtIns }: Pick<SessionState, 'builtIns'>): number {
    const lastSecond = builtIns.last_activity + this.settings.sess_expiration;
    return Math.max(1, lastSecond + 1 - this.format.now());
  }
}
