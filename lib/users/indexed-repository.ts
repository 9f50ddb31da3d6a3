import type { Settings } from '../config/settings';
import type { Format, OpenedCookie } from '../formats/format';
import type { Client } from '../http/client';
import type { Change } from '../model/changes';
import { idleExpiry } from '../model/expiry';
import { unixNow, type Listing, type RejectionReason, type SessionState } from '../model/state';
import type { Deadline, SessionRecord, SessionStore } from '../model/store';
import type { Write } from '../storage/record-writer';
import type { LoadedSession, StoredSession } from '../storage/repository';
import type { RequestInfo } from '../storage/request-info';
import { StoreRepository } from '../storage/store-repository';
import { endReasonOf } from '../storage/tombstone';
import { CLOCK_MARGIN, EntryWriter } from './entry-writer';
import { UserIndex } from './user-index';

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
 * 3. After a logout or a change of user, the entry is taken out.
 *
 * What must stay true, even if a process dies between two steps:
 * - A signed-in record is always under one of the IDs of its entry, so `destroy()` finds it.
 * - Only the record decides whether a session is alive. An entry with no record means nothing, and
 *   expires. It is left alone until then, because its login may be between steps 1 and 2.
 * - A signed-in record may lack a `Listing`: it was written without the setting, or had no room for
 *   one. Its next request adds it to the index, or is refused if `destroy()` has missed it.
 */

/** A change that changes nothing, for a save whose only purpose is to add the `Listing`. */
const FORCE_WRITE: Change = () => {};

export class IndexedRepository extends StoreRepository {
  readonly users: UserIndex;
  readonly #entries: EntryWriter;
  /** Runs after a session has joined a user's index. It enforces `sess_max_per_user`. */
  afterJoin: ((user: string) => Promise<void>) | undefined;

  constructor(store: SessionStore, settings: Settings, format: Format) {
    super(store, settings, format);
    this.users = new UserIndex(store, settings, format);
    this.#entries = new EntryWriter(this.users, settings, format);
  }

  override load(
    cookie: OpenedCookie,
    request: RequestInfo,
  ): Promise<LoadedSession | RejectionReason> | RejectionReason {
    const loading = super.load(cookie, request);
    if (typeof loading === 'string' || request.isReadOnly) return loading;
    return loading.then((session) => {
      const isDone = typeof session === 'string' || !this.#lacksListing(session);
      return isDone ? session : this.#addToIndex(session, request);
    });
  }

  override async end(session: LoadedSession): Promise<boolean> {
    const wasThere = await super.end(session);
    const listing = session.record && this.format.readRecord(session.record)?.contents.listing;
    if (wasThere && listing)
      await this.runner.run((deadline) => this.#dropEntry(listing, deadline)).catch(ignore);
    return wasThere;
  }

  override async rename(record: SessionRecord, newId: string): Promise<boolean> {
    const state = this.codec.decode(record, record);
    const user = this.users.userOf(state);
    if (user !== undefined) {
      const next = { ...state, record: { ...record, session_id: newId } };
      await this.runner.run((deadline) =>
        this.#entries.write(user, { previous: record, next }, deadline),
      );
    }
    return super.rename(record, newId);
  }

  /** Whether `next` has the user of the ended record. That could undo a `destroy()`, so it is not saved. */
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
    if (this.#lacksListing(session)) {
      return (await this.users.isRevoked(session, deadline)) ? 'revoked' : session;
    }
    // If sess_expiration was raised while a session was idle, its entry may have expired before it.
    const { listing } = session.contents;
    return listing && listing.until < unixNow() ? 'expired' : session;
  }

  protected override write(write: Write, deadline: Deadline): Promise<StoredSession | 'conflict'> {
    const user = this.users.userOf(write.next);
    return this.#needsIndex(write, user)
      ? this.#writeWithIndex(write, user, deadline)
      : super.write(write, deadline);
  }

  #lacksListing(state: SessionState): boolean {
    const user = this.users.userOf(state);
    return user !== undefined && user !== state.contents.listing?.user;
  }

  /** Any write adds the `Listing`. If that fails, a user who only reads is still served. */
  async #addToIndex(session: LoadedSession, request: RequestInfo): Promise<LoadedSession> {
    const changeSet = {
      changes: [FORCE_WRITE],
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
    if (previous?.session_id !== next.record.session_id || changeSet?.isMigration) return true;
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
    let listing: Listing | undefined;
    if (user !== undefined) {
      const entry = await this.#entries.write(user, write, deadline);
      if (entry === 'conflict') return entry;
      // A revoked session is stored with no listing, so that its next request is refused.
      if (entry !== 'revoked') listing = { user, handle: entry.handle, until: entry.until };
    }
    const newListing = listing?.handle === oldListing?.handle ? undefined : listing;

    const state = { ...write.next, contents: { ...write.next.contents, listing } };
    const next = { ...state, record: this.codec.encodeAnySize(state) };
    const outcome = await super.write({ ...write, next }, deadline);

    if (outcome === 'conflict') {
      // Another request that is migrating the same session may be about to use the entry.
      if (newListing && !write.changeSet?.isMigration) await this.#dropEntry(newListing, deadline);
      return outcome;
    }
    if (oldListing && oldListing.user !== user) await this.#dropEntry(oldListing, deadline);
    if (newListing) await this.afterJoin?.(newListing.user);
    return outcome;
  }

  /** Step 3. A failure is ignored: a logout must work on a full store, and the entry will expire. */
  #dropEntry({ user, handle }: Listing, deadline: Deadline): Promise<void> {
    return this.users.dropIfGone(user, handle, deadline).catch(ignore);
  }
}

function ignore(): void {}
