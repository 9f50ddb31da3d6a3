import type { Settings } from '../config/settings';
import { Ci3Format, REGENERATED } from '../formats/ci3/format';
import type { Change } from '../model/changes';
import { hasCode, withCommas } from '../model/errors';
import { LOCKED, readLimit, type PhpStore } from '../model/php-store';
import { unixNow, type RejectionReason, type SessionState } from '../model/state';
import type { Deadline, SessionRecord } from '../model/store';
import { copyOut } from '../model/values';
import { warnOnce } from '../model/warnings';
import { awaitsConfirmation, nextGrace } from './grace';
import type { ChangeSet, Found, LoadedSession, ServerRepository, Visit } from './repository';
import { renewalPeriod } from './rotation';
import { LockWaiter } from './lock-waiter';
import { tooLargeError, unreadableError, type StoredSession } from './record-errors';
import { StoreRunner } from './store-runner';

/**
 * Keeps sessions in the records of a live CodeIgniter 3 or 4 site. PHP holds a lock for its whole
 * request, and then writes all that it read. We take that lock for a compare-and-set only.
 */
export class PhpRepository implements ServerRepository {
  readonly inCookie = false;
  readonly format: Ci3Format;
  readonly runner: StoreRunner;
  readonly #locks: LockWaiter;

  constructor(
    private readonly store: PhpStore,
    readonly settings: Settings,
  ) {
    const oldestLive = (): number => unixNow() - settings.sess_expiration;
    this.format = new Ci3Format(settings);
    this.runner = new StoreRunner(store, settings.sess_store_timeout, oldestLive);
    this.#locks = new LockWaiter(this.runner, settings.sess_lock_timeout);
  }

  async load(cookie: SessionState, visit: Visit): Promise<LoadedSession | RejectionReason> {
    const name = { session_id: cookie.builtIns.session_id, ip_address: visit.client.address() };
    const record = await this.#get(name);
    if (!record) return 'unknown_id';
    const idle = unixNow() - record.last_activity;
    if (idle > this.settings.sess_expiration) return 'expired';
    this.#checkLength(name.session_id);
    const session = this.#tryDecode(record, visit);
    if (!session) return 'malformed';
    session.builtIns = { ...session.builtIns, user_agent: visit.client.agent() };
    if (visit.isReadOnly) return session;

    // Just after an ID change, this may be the old ID, and its cookie must not go out again.
    const period = renewalPeriod(this.settings);
    session.resendsCookie = idle > period || Math.abs(unixNow() - (stampOf(session) ?? 0)) > period;
    session.cookieTime = stampOf(session) ?? 0;
    try {
      if (awaitsConfirmation(session)) return await this.#confirm(session);
      if (idle > period) await this.runner.run((deadline) => this.store.touch(name, deadline));
      session.renewed = idle > period;
    } catch (error) {
      visit.report(error);
    }
    return session;
  }

  async save(session: LoadedSession, commit: ChangeSet): Promise<LoadedSession | undefined> {
    if (!session.record) return this.#create(session, commit);
    return this.#update(session as StoredSession, commit);
  }

  async end({ record }: LoadedSession): Promise<boolean> {
    return record !== undefined && this.remove(record);
  }

  rename(record: SessionRecord, session_id: string): Promise<boolean> {
    return this.#locks.wait(record.session_id, (deadline) =>
      this.store.swap(record, { ...record, session_id }, deadline),
    );
  }

  remove(record: SessionRecord): Promise<boolean> {
    return this.#locks.wait(record.session_id, (deadline) => this.store.delete(record, deadline));
  }

  async find({ session_id, ip_address }: SessionState['builtIns']): Promise<Found | undefined> {
    const record = await (ip_address
      ? this.#get({ session_id, ip_address })
      : this.#locks.wait(session_id, (deadline) => this.store.search(session_id, deadline)));
    return record && { session: this.#decode(record), distance: 0 };
  }

  encode(state: SessionState, previous?: SessionRecord): SessionRecord {
    const record = this.format.writeRecord(state);
    // PHP may have stored more than we would, and that must not stop a logout.
    const limit = Math.max(this.settings.sess_max_size, previous?.user_data.length ?? 0);
    if (record.user_data.length > limit) throw tooLargeError(record, state, this.settings);
    return record;
  }

  async #get(name: Parameters<PhpStore['get']>[0]): Promise<SessionRecord | undefined> {
    const attempt = (deadline: Deadline): ReturnType<PhpStore['get']> =>
      this.store.get(name, deadline);
    const record = await this.runner.run(attempt);
    return record === LOCKED ? this.#locks.wait(name.session_id, attempt) : record;
  }

  async #create(state: SessionState, { isRetry }: ChangeSet): Promise<LoadedSession> {
    const record = this.encode(state);
    // An earlier try may have landed after its timeout. No cookie leads to it yet.
    if (isRetry) await this.remove(record);
    await this.runner.run((deadline) => this.store.add(record, deadline));
    return { ...state, record };
  }

  /** The new cookie of a session that has moved here has come back, so the old one's grace starts. */
  async #confirm(session: StoredSession): Promise<LoadedSession> {
    const confirm: Change = (contents) =>
      (contents.grace = nextGrace({ ...session, contents }, false, this.settings, unixNow()));
    const commit = { changes: [confirm], isWritten: false, isExact: false, newId: undefined };
    const saved = await this.#update(session, commit);
    return saved
      ? { ...saved, renewed: saved.resendsCookie, cookieTime: session.cookieTime }
      : session;
  }

  /** Undefined if the record is gone, or is the copy that PHP leaves under an old ID. */
  async #update(session: StoredSession, commit: ChangeSet): Promise<LoadedSession | undefined> {
    const { changes, newId, isWritten, isExact } = commit;
    const finish = (state: StoredSession): StoredSession => {
      const builtIns = { ...session.builtIns, session_id: newId ?? state.record.session_id };
      let { contents } = state;
      if (newId) {
        const items = new Map(contents.items).set(REGENERATED, unixNow());
        contents = { ...contents, items, grace: undefined };
      }
      const record = this.encode({ builtIns, contents }, state.record);
      return { builtIns, contents, record, resendsCookie: state.resendsCookie };
    };
    const isWrite = changes.length > 0 || newId !== undefined;
    if (isWrite && isExact) {
      const next = finish(session);
      const swap = (deadline: Deadline): ReturnType<PhpStore['swap']> =>
        this.store.swap(session.record, next.record, deadline);
      if ((await this.runner.run(swap)) === true) return next;
    }

    const stamp = stampOf(this.#decode(session.record));
    const merge = async (
      deadline: Deadline,
    ): Promise<LoadedSession | undefined | typeof LOCKED> => {
      for (let refused: string | undefined; !deadline.passed;) {
        const record = await this.store.get(session.record, deadline);
        if (!record || record === LOCKED) return record;
        const state = this.#decode(record);
        const isSameId = stampOf(state) === stamp;
        // PHP also stamps a session that has no stamp yet, but only if its timed changes are on.
        if (!isSameId && (stamp !== undefined || this.settings.sess_time_to_update === 0)) return;
        state.resendsCookie = isSameId && session.resendsCookie;
        for (const change of changes) change(state.contents);
        const next = finish(state);
        // MySQL may count an update that changes nothing as none.
        const isIdle = !newId && refused === record.user_data && refused === next.record.user_data;
        const result = !isWrite || isIdle || (await this.store.swap(record, next.record, deadline));
        if (result) return result === LOCKED ? result : next;
        refused = record.user_data;
      }
      return LOCKED;
    };
    if (isWritten || newId) return this.#locks.wait(session.record.session_id, merge);
    // Whoever holds the lock ages the flashdata and renews the session, so a reader need not wait.
    const saved = await this.#locks.briefly(merge);
    return saved === LOCKED
      ? { ...session, contents: this.#decode(session.record).contents, resendsCookie: false }
      : saved;
  }

  #decode(record: SessionRecord): StoredSession {
    const limit = readLimit(this.settings.sess_max_size);
    if (record.user_data.length > limit) {
      throw unreadableError(
        record,
        `is over ${withCommas(limit)} bytes. Store less, or raise sess_max_size`,
      );
    }
    const state = this.format.readRecord(record);
    if (!state) throw unreadableError(record, this.format.whyUnreadable(record.user_data));
    return { builtIns: state.builtIns, contents: state.contents, record };
  }

  #tryDecode(record: SessionRecord, visit: Visit): StoredSession | undefined {
    try {
      return this.#decode(record);
    } catch (error) {
      if (!hasCode(error, 'SESSION_RECORD_UNREADABLE')) throw error;
      visit.report(error);
      // PHP may well be able to read it.
      visit.spareCookie();
      return undefined;
    }
  }

  #checkLength({ length }: string): void {
    if (length === this.settings.sess_id_length) return;
    warnOnce(
      this,
      'SESSION_ID_LENGTH',
      `A live session has an ID of ${length} characters, and sess_id_length is ` +
        `${this.settings.sess_id_length}. PHP drops IDs of the wrong length. Set it to ${length}.`,
    );
  }
}

function stampOf({ contents }: SessionState): number | undefined {
  const stamp = copyOut(contents.items.get(REGENERATED) ?? null);
  return typeof stamp === 'number' ? stamp : undefined;
}
