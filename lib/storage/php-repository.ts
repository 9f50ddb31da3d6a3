import type { Settings } from '../config/settings';
import { Ci3Format, LAST_REGENERATE_KEY } from '../formats/ci3/format';
import type { Change } from '../model/changes';
import { hasCode, lostLockError, warnOnce, withCommas } from '../model/errors';
import { idleExpiry, oldestLiveActivity, refreshInterval } from '../model/expiry';
import type { PhpStore, ReadOutcome, RecordKey } from '../model/php-store';
import { unixNow, type BuiltIns, type RejectionReason, type SessionState } from '../model/state';
import { readLimit, type Deadline, type SessionRecord } from '../model/store';
import { copyOut } from '../model/values';
import { Collector } from './collector';
import { awaitsConfirmation, confirmedGrace } from './grace';
import { LockWaiter } from './lock-waiter';
import { MAX_DELETE_TRIES, tooLargeError, undeletedError, unreadableError } from './records';
import {
  NO_CHANGES,
  type ChangeSet,
  type FoundSession,
  type LoadedSession,
  type RequestInfo,
  type SaveOutcome,
  type ServerRepository,
  type StoredSession,
} from './repository';
import { StoreRunner } from './store-runner';

/*
 * Sessions in the records of a live CodeIgniter 3 or 4 site. PHP locks a session for its whole
 * request, and at the end writes back all of it. Whatever we wrote in between would be lost.
 *
 * So we read without holding the lock, run the route, and then save like this:
 * 1. If the lock is free and the record is still as it was read, replace it. The store does that in
 *    one step, under the lock.
 * 2. Otherwise wait until the lock is free, and read the record again.
 * 3. Apply this request's changes to it, and go back to 1.
 *
 * What must stay true:
 * - We never write a record's data while PHP holds its lock. Only a request under `sess_lock` holds it
 *   while its route runs. Its save needs no waiting and no merging: see lock/php-lock.ts.
 * - Only PHP rotates IDs. It picks them at random, so we cannot follow one. It may leave a copy of
 *   the record under the old ID, with a new `__ci_last_regenerate`. Such a copy counts as ended.
 */
export class PhpRepository implements ServerRepository {
  readonly inCookie = false;
  readonly format: Ci3Format;
  readonly runner: StoreRunner;
  readonly collector: Collector;
  readonly #locks: LockWaiter;

  constructor(
    readonly store: PhpStore,
    readonly settings: Settings,
  ) {
    const oldestLive = (): number => oldestLiveActivity(settings, unixNow());
    this.format = new Ci3Format(settings);
    this.runner = new StoreRunner(store, settings.sess_store_timeout);
    this.collector = new Collector(store, this.runner, oldestLive);
    this.#locks = new LockWaiter(this.runner, settings.sess_lock_timeout);
  }

  async load(cookie: SessionState, request: RequestInfo): Promise<LoadedSession | RejectionReason> {
    const { client } = request;
    const key = { session_id: cookie.builtIns.session_id, ip_address: client.address() };
    const record = await this.#read(key);
    if (record === 'missing') return 'unknown_id';
    if (idleExpiry(this.settings, record.last_activity) < unixNow()) return 'expired';
    this.#checkIdLength(key.session_id);

    let session: StoredSession;
    try {
      session = this.#decode(record);
    } catch (error) {
      if (!hasCode(error, 'SESSION_RECORD_UNREADABLE')) throw error;
      request.reportError(error);
      // PHP may well be able to read this record.
      request.keepCookie();
      return 'malformed';
    }
    session.builtIns = { ...session.builtIns, user_agent: client.agent() };
    if (request.isReadOnly) return session;
    try {
      return await this.#refresh(session, key);
    } catch (error) {
      request.reportError(error);
      return session;
    }
  }

  async save(session: LoadedSession, changeSet: ChangeSet): Promise<SaveOutcome> {
    if (session.phpLock) return this.#updateUnderLock(session as StoredSession, changeSet);
    if (session.record) return this.#update(session as StoredSession, changeSet);
    const record = this.encode(session);
    // An earlier insert may have landed after its timeout. No cookie leads to that record yet.
    if (changeSet.isRetry) await this.remove(record);
    await this.runner.run((deadline) => this.store.insert(record, deadline));
    return { ...session, record };
  }

  async recheck(session: LoadedSession): Promise<SaveOutcome> {
    if (session.phpLock) return session;
    const asRead = this.#asRead(session as StoredSession);
    const attempt = (deadline: Deadline): Promise<SaveOutcome | 'locked'> =>
      this.#readAgain(asRead, deadline);
    return this.#waitBriefly(asRead, attempt);
  }

  async end({ record, phpLock }: LoadedSession): Promise<boolean> {
    if (!record) return false;
    if (phpLock) {
      const outcome = await this.runner.run((deadline) => phpLock.remove(record, deadline));
      if (outcome === 'written') return true;
      if (outcome === 'locked') throw lostLockError();
      const left = await this.runner.run((deadline) => phpLock.read(record, deadline));
      if (left === 'missing') return false;
      throw undeletedError();
    }
    for (let tries = 0; tries < MAX_DELETE_TRIES; tries++) {
      if (await this.remove(record)) return true;
      if ((await this.#read(record)) === 'missing') return false;
    }
    throw undeletedError();
  }

  async find({ session_id, ip_address }: BuiltIns): Promise<FoundSession | undefined> {
    // The command line asks by ID alone, with no address.
    const record = ip_address
      ? await this.#read({ session_id, ip_address })
      : await this.#locks.wait(session_id, (deadline) => this.store.findById(session_id, deadline));
    return record === 'missing' ? undefined : { session: this.#decode(record), distance: 0 };
  }

  async rename(record: SessionRecord, session_id: string): Promise<boolean> {
    const outcome = await this.#locks.wait(record.session_id, (deadline) =>
      this.store.replace(record, { ...record, session_id }, deadline),
    );
    return outcome === 'written';
  }

  async remove(record: SessionRecord): Promise<boolean> {
    const outcome = await this.#locks.wait(record.session_id, (deadline) =>
      this.store.remove(record, deadline),
    );
    return outcome === 'written';
  }

  encode(state: SessionState, previous?: SessionRecord): SessionRecord {
    const record = this.format.writeRecord(state);
    // PHP may have stored more than we would, and that must not stop a logout.
    const limit = Math.max(this.settings.sess_max_size, previous?.user_data.length ?? 0);
    if (record.user_data.length > limit) throw tooLargeError(record, state, this.settings);
    return record;
  }

  /** The first try does not queue behind this session's writers, since most reads need no lock. */
  async #read(key: RecordKey): Promise<SessionRecord | 'missing'> {
    const attempt = (deadline: Deadline): Promise<ReadOutcome> => this.store.read(key, deadline);
    const outcome = await this.runner.run(attempt);
    return outcome === 'locked' ? this.#locks.wait(key.session_id, attempt) : outcome;
  }

  /** Keeps a session alive whose user visits only Koa's pages, in the store and in the browser. */
  async #refresh(session: StoredSession, key: RecordKey): Promise<LoadedSession> {
    const interval = refreshInterval(this.settings);
    const isDue = unixNow() - session.record.last_activity > interval;
    const regenerated = regenerationTime(session) ?? 0;
    // Just after PHP has rotated the ID, this may be the old one, whose cookie must not go out again.
    const mayBeOldId = Math.abs(unixNow() - regenerated) <= interval;
    session.resendsCookie = isDue || !mayBeOldId;
    session.cookieTime = regenerated;
    if (awaitsConfirmation(session)) return this.#confirm(session);
    if (isDue) await this.runner.run((deadline) => this.store.touch(key, deadline));
    session.isCookieStale = isDue;
    return session;
  }

  /** The browser has shown that it has this ID, so the grace of its previous cookie starts to run. */
  async #confirm(session: StoredSession): Promise<LoadedSession> {
    const confirm: Change = (contents) => {
      contents.grace = confirmedGrace({ ...session, contents }, this.settings, unixNow());
    };
    const saved = await this.#update(session, { ...NO_CHANGES, changes: [confirm] });
    if (saved === 'ended') return session;
    return { ...saved, isCookieStale: saved.resendsCookie, cookieTime: session.cookieTime };
  }

  async #update(session: StoredSession, changeSet: ChangeSet): Promise<SaveOutcome> {
    if (changeSet.isCopyInSync) {
      const next = this.#toStored(session, session.builtIns, changeSet.newId);
      const outcome = await this.runner.run((deadline) =>
        this.store.replace(session.record, next.record, deadline),
      );
      if (outcome === 'written') return next;
    }

    const asRead = this.#asRead(session);
    const attempt = (deadline: Deadline): Promise<SaveOutcome | 'locked'> =>
      this.#mergeUnlessLocked(asRead, changeSet, deadline);
    if (changeSet.hasRouteChanges || changeSet.newId) {
      return this.#locks.wait(session.record.session_id, attempt);
    }
    return this.#waitBriefly(asRead, attempt);
  }

  /** Nobody else can have written under our lock. A record that has changed shows that it was lost. */
  async #updateUnderLock(session: StoredSession, changeSet: ChangeSet): Promise<SaveOutcome> {
    const { record, phpLock } = session;
    const state = changeSet.isCopyInSync ? session : this.#asRead(session);
    if (state !== session) for (const change of changeSet.changes) change(state.contents);
    const next = this.#toStored(state, session.builtIns, changeSet.newId);
    return this.runner.run(async (deadline) => {
      const outcome = await phpLock!.replace(record, next.record, deadline);
      if (outcome === 'written') return next;
      const current = outcome === 'locked' ? outcome : await phpLock!.read(record, deadline);
      if (current === 'missing') return 'ended';
      // MySQL may report an update that changes nothing as one that matched no row.
      const isStored = current !== 'locked' && current.user_data === next.record.user_data;
      if (isStored && !changeSet.newId) return next;
      throw lostLockError();
    });
  }

  /** The session without this request's changes. */
  #asRead(session: StoredSession): StoredSession {
    return { ...session, contents: this.#decode(session.record).contents };
  }

  /** A request that only reads need not wait: PHP's request ages the flashdata and renews the session. */
  async #waitBriefly(
    asRead: StoredSession,
    attempt: (deadline: Deadline) => Promise<SaveOutcome | 'locked'>,
  ): Promise<SaveOutcome> {
    const outcome = await this.#locks.waitBriefly(attempt);
    return outcome === 'locked' ? { ...asRead, resendsCookie: false } : outcome;
  }

  async #readAgain(
    asRead: StoredSession,
    deadline: Deadline,
  ): Promise<StoredSession | 'ended' | 'locked'> {
    const record = await this.store.read(asRead.record, deadline);
    if (record === 'missing') return 'ended';
    return record === 'locked' ? record : this.withLaterRecord(asRead, record);
  }

  /** The session as a later record has it. It has ended if that is the copy that PHP left behind. */
  withLaterRecord(asRead: StoredSession, record: SessionRecord): StoredSession | 'ended' {
    const current = this.#decode(record);
    const regenerated = regenerationTime(asRead);
    const hasNewTime = regenerationTime(current) !== regenerated;
    // Where PHP rotates IDs, it also gives that time to a session that has none, and keeps its ID.
    const mayBeFirstTime = regenerated === undefined && this.settings.sess_time_to_update !== 0;
    if (hasNewTime && !mayBeFirstTime) return 'ended';
    const builtIns = { ...asRead.builtIns, session_id: record.session_id };
    return { ...current, builtIns, resendsCookie: !hasNewTime && asRead.resendsCookie };
  }

  /** Steps 2 and 3. */
  async #mergeUnlessLocked(
    asRead: StoredSession,
    changeSet: ChangeSet,
    deadline: Deadline,
  ): Promise<SaveOutcome | 'locked'> {
    let unmatchedData: string | undefined;
    while (!deadline.passed) {
      const current = await this.#readAgain(asRead, deadline);
      if (typeof current === 'string') return current;
      const { record } = current;
      for (const change of changeSet.changes) change(current.contents);
      const next = this.#toStored(current, asRead.builtIns, changeSet.newId);
      // MySQL may report an update that changes nothing as one that matched no row.
      const changesNothing = !changeSet.newId && next.record.user_data === record.user_data;
      if (changesNothing && unmatchedData === record.user_data) return next;

      const outcome = await this.store.replace(record, next.record, deadline);
      if (outcome === 'written') return next;
      if (outcome === 'locked') return 'locked';
      unmatchedData = record.user_data;
    }
    return 'locked';
  }

  /** A session with the record that it is to be stored as. `client` has its address and agent. */
  #toStored(state: StoredSession, client: BuiltIns, newId: string | undefined): StoredSession {
    const builtIns = { ...client, session_id: newId ?? state.record.session_id };
    let { contents } = state;
    if (newId) {
      const items = new Map(contents.items).set(LAST_REGENERATE_KEY, unixNow());
      contents = { ...contents, items, grace: undefined };
    }
    const record = this.encode({ builtIns, contents }, state.record);
    return { builtIns, contents, record, resendsCookie: state.resendsCookie };
  }

  #decode(record: SessionRecord): StoredSession {
    const limit = readLimit(this.settings.sess_max_size);
    if (record.user_data.length > limit) {
      const problem = `is over ${withCommas(limit)} bytes. Store less, or raise sess_max_size`;
      throw unreadableError(record, problem);
    }
    const state = this.format.readRecord(record);
    if (!state) throw unreadableError(record, this.format.whyUnreadable(record.user_data));
    return { builtIns: state.builtIns, contents: state.contents, record };
  }

  #checkIdLength({ length }: string): void {
    if (length === this.settings.sess_id_length) return;
    warnOnce(
      this,
      'SESSION_ID_LENGTH',
      `A live session has an ID of ${length} characters, and sess_id_length is ` +
        `${this.settings.sess_id_length}. PHP drops IDs of the wrong length. Set it to ${length}.`,
    );
  }
}

/** When the session got its ID, as CodeIgniter notes it. */
function regenerationTime({ contents }: SessionState): number | undefined {
  const time = copyOut(contents.items.get(LAST_REGENERATE_KEY) ?? null);
  return typeof time === 'number' ? time : undefined;
}
