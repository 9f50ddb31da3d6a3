import type { Settings } from '../config/settings';
import type { Format, OpenedCookie } from '../formats/format';
import type { Client } from '../http/client';
import { DAY, idleExpiry, idleLimit } from '../model/expiry';
import { randomHex } from '../model/ids';
import { unixNow, type Listing, type RejectionReason, type SessionState } from '../model/state';
import type { Deadline, SessionRecord, SessionStore } from '../model/store';
import { checkDeadline } from '../storage/deadline';
import type { Write } from '../storage/record-writer';
import type { LoadedSession, StoredSession } from '../storage/repository';
import type { RequestInfo } from '../storage/request-info';
import { StoreRepository } from '../storage/store-repository';
import { endReasonOf } from '../storage/tombstone';
import type { Entry, Index } from './index-store';
import { entryWithId, predatesRevocation, UserIndex } from './user-index';

/*
 * The repository of a site with `sess_user_key`. It keeps an index of each user's sessions, in the
 * same store. No store can write two records at once, so the order of the writes is what matters:
 *
 * 1. Before a record is signed in, or gets a new ID, that ID is put into the user's index.
 * 2. The record is written, with a `Listing` that names its entry. From then on an ordinary request
 *    sees from the record alone that the index needs nothing.
 * 3. After a logout or a change of user, the entry is taken out.
 *
 * What must stay true, even if a process dies between two steps:
 * - A signed-in record is always under one of the IDs of its entry, so `destroy()` finds it.
 * - Only the record decides whether a session is alive. An entry with no record means nothing, and
 *   expires. It is left alone until then, because its login may be between steps 1 and 2.
 * - A signed-in record with no `Listing` is from before the setting was turned on. It is put into
 *   the index at its next request, or is refused if `destroy()` has been called for its user.
 */

/** Seconds by which the clocks of two processes may differ. */
const CLOCK_MARGIN = 60;
const HANDLE_DIGITS = 16;

export class IndexedRepository extends StoreRepository {
  readonly users: UserIndex;
  /** Runs after a session has joined a user's index. It enforces `sess_max_per_user`. */
  afterJoin: ((user: string) => Promise<void>) | undefined;

  constructor(store: SessionStore, settings: Settings, format: Format) {
    super(store, settings, format);
    this.users = new UserIndex(store, settings, format);
  }

  override load(
    cookie: OpenedCookie,
    request: RequestInfo,
  ): Promise<LoadedSession | RejectionReason> | RejectionReason {
    const loading = super.load(cookie, request);
    if (typeof loading === 'string' || request.isReadOnly) return loading;
    return loading.then((session) => {
      const isDone = typeof session === 'string' || !this.#isUnlisted(session);
      return isDone ? session : this.#addToIndex(session, request);
    });
  }

  override async end(session: LoadedSession): Promise<boolean> {
    const wasThere = await super.end(session);
    const listing = session.record && this.format.readRecord(session.record)?.contents.listing;
    if (wasThere && listing)
      await this.runner.run((deadline) => this.#unlist(listing, deadline)).catch(ignore);
    return wasThere;
  }

  override async rename(record: SessionRecord, newId: string): Promise<boolean> {
    const state = this.codec.decode(record, record);
    const user = this.users.userOf(state);
    if (user !== undefined) {
      const next = { ...state, record: { ...record, session_id: newId } };
      await this.runner.run((deadline) =>
        this.#writeEntry(user, { previous: record, next }, deadline),
      );
    }
    return super.rename(record, newId);
  }

  /** The session may have been ended by `destroy()`, which a slow request must not undo. */
  isRevival(ended: SessionRecord, next: SessionState): boolean {
    const user = this.users.userOf(next);
    const before = this.format.readRecord(ended);
    return user !== undefined && before !== undefined && this.users.userOf(before) === user;
  }

  isRevoked(state: SessionState): Promise<boolean> {
    return this.runner.run((deadline) => this.users.isRevoked(state, deadline));
  }

  async hasTombstone(id: string): Promise<boolean> {
    const record = await this.runner.run((deadline) => this.store.read([id], deadline));
    return record !== undefined && endReasonOf(record) !== undefined;
  }

  protected override async read(
    cookie: OpenedCookie,
    client: Client,
    deadline: Deadline,
  ): Promise<StoredSession | RejectionReason> {
    const session = await super.read(cookie, client, deadline);
    if (typeof session === 'string') return session;
    if (this.#isUnlisted(session)) {
      return (await this.users.isRevoked(session, deadline)) ? 'revoked' : session;
    }
    // A session can outlive its entry only if sess_expiration has been raised while it was idle.
    const { listing } = session.contents;
    return listing && listing.until < unixNow() ? 'expired' : session;
  }

  protected override write(write: Write, deadline: Deadline): Promise<StoredSession | 'conflict'> {
    const user = this.users.userOf(write.next);
    return this.#needsIndex(write, user)
      ? this.#writeWithIndex(write, user, deadline)
      : super.write(write, deadline);
  }

  #isUnlisted(state: SessionState): boolean {
    const user = this.users.userOf(state);
    return user !== undefined && user !== state.contents.listing?.user;
  }

  /** Any write of an unlisted session lists it. If that fails, a user who only reads is still served. */
  async #addToIndex(session: LoadedSession, request: RequestInfo): Promise<LoadedSession> {
    const changeSet = {
      changes: [ignore],
      hasRouteChanges: false,
      isCopyInSync: false,
      newId: undefined,
    };
    try {
      const saved = await this.save(session, changeSet);
      return saved === 'ended' ? session : { ...saved, isCookieStale: session.isCookieStale };
    } catch (error) {
      request.reportError(error);
      return session;
    }
  }

  #needsIndex({ previous, next, changeSet }: Write, user: string | undefined): boolean {
    const { listing, lifetime } = next.contents;
    if (user !== listing?.user) return true;
    if (!listing) return false;
    if (previous?.session_id !== next.record.session_id || changeSet?.isCopy) return true;
    const expiry = idleExpiry(this.settings, next.builtIns.last_activity, lifetime);
    return expiry + CLOCK_MARGIN > listing.until;
  }

  /** Steps 1 to 3. */
  async #writeWithIndex(
    write: Write,
    user: string | undefined,
    deadline: Deadline,
  ): Promise<StoredSession | 'conflict'> {
    const oldListing = write.next.contents.listing;
    const entered = user === undefined ? undefined : await this.#writeEntry(user, write, deadline);
    if (entered === 'conflict') return entered;
    // A revoked session is stored with no listing, so that its next request is refused.
    const listing = entered === 'revoked' ? undefined : entered;
    const hasJoined = listing !== undefined && listing.handle !== oldListing?.handle;

    const state = { ...write.next, contents: { ...write.next.contents, listing } };
    const next = { ...state, record: this.codec.encodeAnySize(state) };
    const outcome = await super.write({ ...write, next }, deadline);

    if (outcome === 'conflict') {
      if (hasJoined && !write.changeSet?.isCopy)
        await this.#unlist(listing, deadline).catch(ignore);
      return outcome;
    }
    if (oldListing && oldListing.user !== user)
      await this.#unlist(oldListing, deadline).catch(ignore);
    if (hasJoined) await this.afterJoin?.(listing.user);
    return outcome;
  }

  /** Step 1: makes sure that the user's index has an entry with the ID that the record is about to get. */
  async #writeEntry(
    user: string,
    write: Write,
    deadline: Deadline,
  ): Promise<Listing | 'conflict' | 'revoked'> {
    const { previous, next } = write;
    const knownHandle =
      next.contents.listing?.user === user ? next.contents.listing.handle : undefined;
    const wasUnlisted = knownHandle === undefined && !this.#isLogin(user, write);
    const newHandle = knownHandle ?? randomHex(HANDLE_DIGITS);
    const lastId = previous?.session_id ?? next.record.session_id;

    let outcome: Listing | 'conflict' | 'revoked' = 'conflict';
    const enter = async (index: Index): Promise<Index> => {
      const existing = wasUnlisted
        ? entryWithId(index, lastId)
        : index.entries.find(({ handle }) => handle === newHandle);
      if (wasUnlisted && !existing && predatesRevocation(next, index)) {
        outcome = 'revoked';
        return index;
      }
      // A request with an old copy of the session must not put old IDs, or a dropped entry, back.
      const mayBeStale = existing ? existing.ids.at(-1) !== lastId : knownHandle !== undefined;
      if (previous && mayBeStale && !(await this.#isStillUnder(lastId, deadline))) {
        outcome = 'conflict';
        return index;
      }

      const entry = this.#entryAfter(existing, newHandle, lastId, next);
      outcome = { user, handle: entry.handle, until: entry.until };
      if (existing) {
        return {
          ...index,
          entries: index.entries.map((each) => (each === existing ? entry : each)),
        };
      }
      const roomy = await this.users.withRoom(user, index, deadline);
      return { ...roomy, entries: [...roomy.entries, entry] };
    };
    await this.users.indexes.update(user, enter, deadline);
    return outcome;
  }

  async #isStillUnder(id: string, deadline: Deadline): Promise<boolean> {
    const record = await this.store.read([id], checkDeadline(deadline));
    return record !== undefined && !endReasonOf(record);
  }

  /** Whether this write signs the user in. If not, the session was signed in before it. */
  #isLogin(user: string, { previous, changeSet }: Write): boolean {
    if (!changeSet?.hasRouteChanges || changeSet.isCopy) return false;
    const before = previous && this.format.readRecord(previous);
    return !before || this.users.userOf(before) !== user;
  }

  /** The entry for a record that is under `lastId`, and is about to become `next`. */
  #entryAfter(
    existing: Entry | undefined,
    handle: string,
    lastId: string,
    next: StoredSession,
  ): Entry {
    // The record never goes back to an ID from before `lastId`. A parallel request may give it a later one.
    const known = existing?.ids ?? [];
    const later = known.slice(known.indexOf(lastId) + 1);
    const ids = [...new Set([lastId, ...later, next.record.session_id])];

    // With some time to spare, most refreshes need not write the index.
    const { lifetime } = next.contents;
    const spare = Math.min(Math.ceil(idleLimit(this.settings, lifetime) / 2), DAY) + CLOCK_MARGIN;
    const until = idleExpiry(this.settings, next.builtIns.last_activity, lifetime) + spare;
    return {
      handle: existing?.handle ?? handle,
      ids,
      used: unixNow(),
      until: Math.max(until, existing?.until ?? 0),
    };
  }

  /** Step 3. Callers ignore a failure: a logout must work on a full store, and the entry will expire. */
  #unlist({ user, handle }: Listing, deadline: Deadline): Promise<void> {
    return this.users.dropIfGone(user, handle, deadline);
  }
}

function ignore(): void {}
