import type { Settings } from '../config/settings';
import type { Format } from '../formats/format';
import { unavailableError } from '../model/errors';
import { idleLimit, MAX_LIFETIME, recordTtl } from '../model/expiry';
import { MAX_SESSIONS_PER_USER } from '../model/limits';
import { unixNow, type SessionState } from '../model/state';
import type { Deadline, SessionStore } from '../model/store';
import { checkDeadline } from '../storage/deadline';
import type { StoredSession } from '../storage/repository';
import { endReasonOf, tombstoneFor, type EndReason } from '../storage/tombstone';
import { IndexStore, type Entry, type Index } from './index-store';
import { userReader } from './user-id';

/** An entry whose record was found, and is still signed in as that user. */
export interface IndexedSession {
  entry: Entry;
  session: StoredSession;
}

/** Seconds after which an entry with no record is taken to be left over from a failed login. */
const ABANDONED_AFTER = 600;

/** Finds and ends one store's sessions by their user. indexed-repository.ts explains the protocol. */
export class UserIndex {
  readonly indexes: IndexStore;
  readonly userOf: (state: SessionState) => string | undefined;

  constructor(
    private readonly store: SessionStore,
    private readonly settings: Settings,
    private readonly format: Format,
  ) {
    this.indexes = new IndexStore(store, settings.cookieName);
    this.userOf = userReader(settings.sess_user_key);
  }

  /** The sessions of these entries. One whose ID changes during the search is still found. */
  async lookUp(
    user: string,
    entries: readonly Entry[],
    deadline: Deadline,
  ): Promise<IndexedSession[]> {
    const sessions = await Promise.all(
      entries.map((entry) => this.#sessionOf(user, entry, deadline)),
    );
    const found: IndexedSession[] = [];
    const triedIds = new Map<string, string>();
    for (const [i, entry] of entries.entries()) {
      const session = sessions[i];
      if (session) found.push({ entry, session });
      else triedIds.set(entry.handle, entry.ids.join());
    }
    if (triedIds.size === 0) return found;

    // A new ID is in the index before the record has it. So an entry that is unchanged has no record.
    const latest = await this.indexes.read(user, deadline);
    const changed = latest.entries.filter(
      ({ handle, ids }) => triedIds.has(handle) && triedIds.get(handle) !== ids.join(),
    );
    return [...found, ...(await this.lookUp(user, changed, deadline))];
  }

  /** Puts tombstones in place of these entries' sessions, and drops the entries. Resolves to those it ended. */
  async endEntries(
    user: string,
    entries: readonly Entry[],
    reason: EndReason,
    deadline: Deadline,
  ): Promise<IndexedSession[]> {
    const ended: IndexedSession[] = [];
    let remaining = await this.lookUp(user, entries, deadline);
    while (remaining.length > 0) {
      const isEnded = await Promise.all(
        remaining.map(({ session }) => this.#writeTombstone(session, reason, deadline)),
      );
      ended.push(...remaining.filter((_, i) => isEnded[i]));
      // A request has written to each of the others since it was read.
      const contested = remaining.filter((_, i) => !isEnded[i]).map(({ entry }) => entry);
      remaining = await this.lookUp(user, contested, deadline);
    }
    const handles = new Set(ended.map(({ entry }) => entry.handle));
    if (handles.size > 0)
      await this.indexes.update(user, (index) => without(index, handles), deadline);
    return ended;
  }

  /**
   * Notes that all of a user's sessions are being ended, for those that are not in the index yet. Such
   * a session may come back after as long as any session can be idle. Resolves to the index.
   */
  noteRevocation(user: string, deadline: Deadline): Promise<Index> {
    const note = (index: Index): Index => {
      const at = Math.max(unixNow(), index.revoked?.at ?? 0);
      return {
        ...index,
        revoked: { at, until: at + Math.max(MAX_LIFETIME, idleLimit(this.settings)) },
      };
    };
    return this.indexes.update(user, note, deadline);
  }

  /** Whether a signed-in session that is not in the index was there when all of its user's were ended. */
  async isRevoked(state: SessionState, deadline: Deadline): Promise<boolean> {
    const user = this.userOf(state);
    if (user === undefined || state.contents.listing?.user === user) return false;
    const index = await this.indexes.read(user, deadline);
    return predatesRevocation(state, index) && !entryWithId(index, state.builtIns.session_id);
  }

  /** Whether a record that is not a tombstone is under this ID. */
  async hasSessionAt(id: string, deadline: Deadline): Promise<boolean> {
    const record = await this.store.read([id], checkDeadline(deadline));
    return record !== undefined && !endReasonOf(record);
  }

  /** Takes an entry out of the index, unless its session is there after all. */
  async dropIfGone(user: string, handle: string, deadline: Deadline): Promise<void> {
    const drop = async (index: Index): Promise<Index> => {
      const entry = index.entries.find((each) => each.handle === handle);
      if (!entry || (await this.#sessionOf(user, entry, deadline))) return index;
      return without(index, new Set([handle]));
    };
    await this.indexes.update(user, drop, deadline);
  }

  /** The index with room for one more entry. In a full one, the session used longest ago is ended. */
  async withRoom(user: string, index: Index, deadline: Deadline): Promise<Index> {
    if (index.entries.length < MAX_SESSIONS_PER_USER) return index;
    for (const entry of index.entries.toSorted((a, b) => a.used - b.used)) {
      if (await this.#evict(user, entry, deadline)) return without(index, new Set([entry.handle]));
    }
    throw unavailableError('has too many logins of one user under way');
  }

  /** Ends an entry's session, and says whether the entry can go. It cannot if its login may be under way. */
  async #evict(user: string, entry: Entry, deadline: Deadline): Promise<boolean> {
    for (;;) {
      const session = await this.#sessionOf(user, entry, deadline);
      if (!session) break;
      if (await this.#writeTombstone(session, 'max_per_user', deadline)) return true;
    }
    // A parallel login in another process may have ended this session a moment ago.
    const record = await this.store.read(entry.ids, checkDeadline(deadline));
    if (record && endReasonOf(record)) return true;
    return unixNow() - entry.used > ABANDONED_AFTER + this.settings.sess_store_timeout;
  }

  async #sessionOf(
    user: string,
    entry: Entry,
    deadline: Deadline,
  ): Promise<StoredSession | undefined> {
    const record = await this.store.read(entry.ids, checkDeadline(deadline));
    const state = record && this.format.readRecord(record);
    if (!state || this.userOf(state) !== user) return undefined;
    const { listing } = state.contents;
    const hasOtherEntry = listing?.user === user && listing.handle !== entry.handle;
    return hasOtherEntry ? undefined : { ...state, record };
  }

  #writeTombstone(session: StoredSession, reason: EndReason, deadline: Deadline): Promise<boolean> {
    const { record, builtIns, contents } = session;
    const ttl = recordTtl(this.settings, builtIns.last_activity, unixNow(), contents.lifetime);
    return this.store.replace(record, tombstoneFor(record, reason), ttl, checkDeadline(deadline));
  }
}

/** When its user signed in is not known, so the time at which the session began has to serve. */
export function predatesRevocation({ contents }: SessionState, { revoked }: Index): boolean {
  return revoked !== undefined && contents.created <= revoked.at;
}

export function entryWithId({ entries }: Index, id: string): Entry | undefined {
  return entries.find(({ ids }) => ids.includes(id));
}

function without(index: Index, handles: ReadonlySet<string>): Index {
  return { ...index, entries: index.entries.filter(({ handle }) => !handles.has(handle)) };
}
