import type { Settings } from '../config/settings';
import type { Format } from '../formats/format';
import type { Client } from '../http/client';
import type { Change } from '../model/changes';
import { idleExpiry } from '../model/expiry';
import type { MaybePromise } from '../model/maybe-promise';
import { unixNow } from '../model/state';
import type { Contents, Listing, RejectionReason, SessionState } from '../model/state';
import type { Deadline, SessionRecord, SessionStore } from '../model/store';
import type { Write } from '../storage/records';
import {
  NO_CHANGES,
  type ChangeSet,
  type LoadedSession,
  type RequestInfo,
  type SaveOutcome,
  type SessionClaim,
  type StoredSession,
} from '../storage/repository';
import { StoreRepository } from '../storage/store-repository';
import { CLOCK_MARGIN, EntryWriter } from './entry-writer';
import { UserIndex } from './user-index';
import { UserSessions } from './user-sessions';

/*
 * The repository of a site with `sess_user_key`. For each user it keeps an index, which is one more
 * record in the same store. The index has an entry for each of that user's sessions, and the
 * session's record has a `Listing` that points back to the entry.
 *
 * No store can write two records at once, so the order of the writes is what matters:
 *
 * 1. Before a record is signed in, or gets a new ID, that ID is put into the user's index.
 * 2. The record is written, with a `Listing` that names its entry. From then on an ordinary request
 *    sees from the record alone that the index needs nothing.
 * 3. After a logout or a change of user, the entry is taken out. After a login, the user's sessions
 *    beyond the limit are ended.
 *
 * A login is a write that puts a user into the item. It needs no call of its own, and changes the ID
 * only if the route has called `sess_regenerate()`. `save()` hands it to the base class, which writes
 * through our `write()`. That takes steps 1 and 2, and back in `save()`, `#followUp()` takes step 3.
 *
 * What must stay true, even if a process dies between two steps:
 * - A signed-in record is always under one of the IDs of its entry, so `sessions.destroy()` finds it.
 * - Only the record decides whether a session is alive. An entry with no record means nothing, and
 *   expires. It is left alone until then, because its login may be between steps 1 and 2.
 * - A signed-in record may lack a `Listing`: it was written without the setting, or had no room for
 *   one. Its next request adds it to the index, or is refused if `sessions.destroy()` has missed it.
 *   With no room, every request does that again.
 * - A failure in step 3 fails no request. If step 2 fails for a new ID, the write is undone, in case
 *   it was stored: no browser has that ID.
 */

/** What step 3 has to do after one write. */
interface FollowUp {
  left: Listing | undefined;
  joined: Listing | undefined;
}

export class IndexedRepository extends StoreRepository {
  readonly index: UserIndex;
  readonly #entries: EntryWriter;
  /** By the session that was written. Step 3 comes later, so that it is outside the write's time limit. */
  readonly #followUps = new WeakMap<LoadedSession, FollowUp>();

  constructor(
    store: SessionStore,
    settings: Settings,
    format: Format,
    private readonly users = new UserSessions(),
  ) {
    super(store, settings, format);
    this.index = new UserIndex(store, this.runner, settings, format);
    users.addIndex(this.index);
    this.#entries = new EntryWriter(this.index, settings, format);
  }

  override load(
    cookie: SessionClaim,
    request: RequestInfo,
  ): Promise<LoadedSession | RejectionReason> | RejectionReason {
    const loading = super.load(cookie, request);
    if (typeof loading === 'string' || request.isReadOnly) return loading;
    return loading.then((session) => {
      if (typeof session === 'string') return session;
      if (this.#hasCurrentListing(session)) return this.#followUp(session, request);
      return this.#writeListing(session, request);
    });
  }

  override async save(session: LoadedSession, changeSet: ChangeSet): Promise<SaveOutcome> {
    const { endedRecord, request } = changeSet;
    const user = endedRecord && this.index.userOf(session);
    const isRepeatedLogin = user !== undefined && user === this.#userIn(endedRecord!);
    const outcome = isRepeatedLogin
      ? await this.#repeatLogin(user, session, changeSet)
      : await super.save(session, this.#endLifetimeWithUser(session, changeSet));
    return outcome === 'ended' ? outcome : this.#followUp(outcome, request);
  }

  override async end(session: LoadedSession): Promise<boolean> {
    const wasThere = await super.end(session);
    const listing = session.record && this.format.readRecord(session.record)?.contents.listing;
    if (wasThere && listing) await this.#dropEntry(listing);
    return wasThere;
  }

  override async rename(record: SessionRecord, newId: string): Promise<boolean> {
    const state = this.codec.decode(record, record);
    const user = this.index.userOf(state);
    if (user !== undefined) {
      const next = { ...state, record: { ...record, session_id: newId } };
      const write = { previous: record, next };
      const listing = await this.runner.run((deadline) => this.#enter(user, write, deadline));
      if (listing === 'conflict') return false;
    }
    return super.rename(record, newId);
  }

  protected override async read(
    cookie: SessionClaim,
    client: Client,
    deadline: Deadline,
  ): Promise<StoredSession | RejectionReason> {
    const session = await super.read(cookie, client, deadline);
    if (typeof session === 'string') return session;
    const { listing } = session.contents;
    const user = this.index.userOf(session);
    if (user !== undefined && user !== listing?.user) {
      return (await this.index.isRevoked(session, deadline)) ? 'revoked' : session;
    }
    // If sess_expiration was raised while a session was idle, its entry may have expired before it.
    return listing && listing.until < unixNow() ? 'expired' : session;
  }

  protected override write(write: Write, deadline: Deadline): Promise<StoredSession | 'conflict'> {
    const user = this.index.userOf(write.next);
    return this.#needsIndex(write, user)
      ? this.#writeWithIndex(write, user, deadline)
      : super.write(write, deadline);
  }

  #userIn(record: SessionRecord): string | undefined {
    const state = this.format.readRecord(record);
    return state && this.index.userOf(state);
  }

  /** Whether a session has the `Listing` that it needs, with the tag of the key that now signs its cookie. */
  #hasCurrentListing(state: SessionState): boolean {
    const user = this.index.userOf(state);
    if (user === undefined) return true;
    const { listing } = state.contents;
    return user === listing?.user && listing.keyTags.includes(this.index.keyTags[0]!);
  }

  /** Any write brings the `Listing` up to date. If that fails, a user who only reads is still served. */
  async #writeListing(session: LoadedSession, request: RequestInfo): Promise<LoadedSession> {
    try {
      const saved = await this.save(session, { ...NO_CHANGES, request });
      return saved === 'ended' ? session : { ...saved, isCookieStale: session.isCookieStale };
    } catch (error) {
      request.reportError(error);
      return session;
    }
  }

  /** A lifetime belongs to the user who asked for it, so it goes when that user leaves or changes. */
  #endLifetimeWithUser(session: LoadedSession, changeSet: ChangeSet): ChangeSet {
    const { record } = session;
    if (!record || changeSet.setsLifetime) return changeSet;
    const endIfLeft = (contents: Contents, user: string | undefined): void => {
      if (user === undefined || user === this.index.userOf({ contents })) return;
      contents.lifetime = undefined;
    };
    // The request's copy has the changes already. A newer record gets them at a merge.
    if (session.contents.lifetime) endIfLeft(session.contents, this.#userIn(record));
    const applyAll: Change = (contents) => {
      const user = this.index.userOf({ contents });
      for (const change of changeSet.changes) change(contents);
      endIfLeft(contents, user);
    };
    return { ...changeSet, changes: [applyAll] };
  }

  /**
   * A signed-in user signs in again, and finds that the session has ended (see `endedRecord`).
   * After a double click it has only got a new ID, and this login stands too. Otherwise the login
   * could undo a `sessions.destroy()`. That is checked again after the write, since a call before the
   * write cannot have found the new record.
   */
  async #repeatLogin(
    user: string,
    session: LoadedSession,
    changeSet: ChangeSet,
  ): Promise<SaveOutcome> {
    const isStillSignedIn = (): Promise<boolean> =>
      this.runner.run((deadline) =>
        this.index.isStillSignedIn(user, changeSet.endedRecord!, deadline),
      );
    if (!(await isStillSignedIn())) return 'ended';
    const outcome = await super.save(session, changeSet);
    if (outcome === 'ended' || (await isStillSignedIn())) return outcome;
    await this.end(outcome);
    return 'ended';
  }

  #needsIndex({ previous, next, changeSet }: Write, user: string | undefined): boolean {
    const { listing, lifetime } = next.contents;
    if (user === undefined) return listing !== undefined;
    if (!listing || !this.#hasCurrentListing(next)) return true;
    if (previous?.session_id !== next.record.session_id || changeSet?.isMove) return true;
    const expiry = idleExpiry(this.settings, next.builtIns.last_activity, lifetime);
    return expiry + CLOCK_MARGIN > listing.until;
  }

  /** Step 1. A session that `sessions.destroy()` has missed is ended here. The caller learns that at its next read. */
  async #enter(user: string, write: Write, deadline: Deadline): Promise<Listing | 'conflict'> {
    const listing = await this.#entries.write(user, write, deadline);
    if (listing !== 'revoked') return listing;
    const { previous, next } = write;
    if (previous)
      await this.index.writeTombstone({ ...next, record: previous }, 'revoked', deadline);
    return 'conflict';
  }

  /** Steps 1 and 2. */
  async #writeWithIndex(
    write: Write,
    user: string | undefined,
    deadline: Deadline,
  ): Promise<StoredSession | 'conflict'> {
    const { changeSet } = write;
    const listing = user === undefined ? undefined : await this.#enter(user, write, deadline);
    if (listing === 'conflict') return listing;
    const oldListing = write.next.contents.listing;
    const joined = listing?.handle === oldListing?.handle ? undefined : listing;

    const state = { ...write.next, contents: { ...write.next.contents, listing } };
    const next = { ...state, record: this.codec.encodeAnySize(state) };
    const writing = super.write({ ...write, next }, deadline);
    if (listing && changeSet?.newId) {
      changeSet.undoSteps?.push(() => void this.#undoWrite(next.record, listing, writing));
    }
    const outcome = await writing;

    if (outcome !== 'conflict') {
      const left = oldListing?.user === user ? undefined : oldListing;
      if (left || joined) this.#followUps.set(outcome, { left, joined });
    } else if (joined && !changeSet?.isMove) {
      // During a move, another request may be about to use the entry.
      await this.#dropEntry(joined);
    }
    return outcome;
  }

  /** Removes a record whose ID no browser has. It does so twice, since a write that timed out may yet land. */
  async #undoWrite(
    record: SessionRecord,
    listing: Listing,
    writing: Promise<unknown>,
  ): Promise<void> {
    await this.remove(record).catch(ignore);
    await this.#dropEntry(listing);
    await writing.catch(ignore);
    await this.remove(record).catch(ignore);
  }

  /** Step 3, if the session's last write calls for it. */
  #followUp(session: LoadedSession, request?: RequestInfo): MaybePromise<LoadedSession> {
    const followUp = this.#followUps.get(session);
    return followUp ? this.#runFollowUp(followUp, request).then(() => session) : session;
  }

  async #runFollowUp({ left, joined }: FollowUp, request?: RequestInfo): Promise<void> {
    if (left) await this.#dropEntry(left);
    if (!joined) return;
    try {
      await this.users.enforceLimit(joined.user, this.index);
    } catch (error) {
      if (request) request.reportError(error);
      else process.emitWarning(error as Error);
    }
  }

  /** A failure is ignored: a logout must work on a full store, and the entry will expire. */
  #dropEntry({ user, handle }: Listing): Promise<void> {
    return this.runner
      .run((deadline) => this.index.dropIfGone(user, handle, deadline))
      .catch(ignore);
  }
}

function ignore(): void {}
