import type { Settings } from '../config/settings';
import type { Format } from '../formats/format';
import { idleLimit, isExpired, recordTtl } from '../model/expiry';
import { deriveKey } from '../model/secrets';
import { MAX_SESSIONS_PER_USER, unixNow, type SessionState } from '../model/state';
import type { Deadline, SessionRecord, SessionStore } from '../model/store';
import { KeyedBatcher } from '../storage/keyed-queue';
import { endReasonOf, tombstoneFor, type EndReason } from '../storage/records';
import type { StoredSession } from '../storage/repository';
import { checkDeadline, type StoreRunner } from '../storage/store-runner';
import { IndexStore, newRevocation, type Entry, type Index } from './index-store';
import { userReader, type UserReader } from './user-id';

/** An entry whose record was found, and is still signed in as that user. */
export interface IndexedSession {
  entry: Entry;
  session: StoredSession;
}

/** Seconds after which an entry with no record is taken to be left over from a failed login. */
const ABANDONED_AFTER = 600;
const KEY_TAG_DIGITS = 8;

/**
 * Finds and ends one store's sessions by their user. indexed-repository.ts explains the protocol.
 *
 * Apps that share a store may have users with the same ID, and so one index. Each entry, listing
 * and revocation therefore has key tags: a short hash of each of its app's keys. An app sees only
 * those that have a tag in common with it, or that have none.
 */
export class UserIndex {
  readonly records: IndexStore;
  readonly userOf: UserReader;
  readonly keyTags: readonly string[];
  readonly #cleanUps = new KeyedBatcher<void, number>((user) =>
    this.runner.run((deadline) => this.#dropDead(user, deadline)),
  );

  constructor(
    private readonly store: SessionStore,
    readonly runner: StoreRunner,
    readonly settings: Settings,
    private readonly format: Format,
  ) {
    const { keys, cookieName, sess_user_key } = settings;
    this.records = new IndexStore(store, runner, cookieName);
    this.userOf = userReader(sess_user_key);
    this.keyTags = keys.map((key) =>
      deriveKey(key, 'tag', cookieName).toString('hex').slice(0, KEY_TAG_DIGITS),
    );
  }

  /** This app's sessions among these entries. One whose ID changes during the search is still found. */
  async lookUp(
    user: string,
    candidates: readonly Entry[],
    deadline: Deadline,
  ): Promise<IndexedSession[]> {
    const entries = candidates.filter((entry) => this.#isOurs(entry));
    const sessions = await Promise.all(
      entries.map((entry) => this.#sessionOf(user, entry, deadline)),
    );
    const found: IndexedSession[] = [];
    const triedIds = new Map<string, string>();
    for (const [i, entry] of entries.entries()) {
      const session = sessions[i];
      if (!session) triedIds.set(entry.handle, entry.ids.join());
      else if (this.#isOurs(session.contents.listing)) found.push({ entry, session });
    }
    if (triedIds.size === 0) return found;

    // A new ID is in the index before the record has it. So an entry that is unchanged has no record.
    const latest = await this.records.read(user, deadline);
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
        remaining.map(({ session }) => this.writeTombstone(session, reason, deadline)),
      );
      ended.push(...remaining.filter((_, i) => isEnded[i]));
      // A request has written to each of the others since it was read.
      const contested = remaining.filter((_, i) => !isEnded[i]).map(({ entry }) => entry);
      remaining = await this.lookUp(user, contested, deadline);
    }
    const handles = new Set(ended.map(({ entry }) => entry.handle));
    if (handles.size > 0)
      await this.records.update(user, (index) => without(index, handles), deadline);
    return ended;
  }

  /** Notes that all of a user's sessions are being ended, for those that are not in the index yet. */
  async noteRevocation(user: string, deadline: Deadline): Promise<void> {
    const note = (index: Index): Index => {
      const revocation = newRevocation(this.keyTags, idleLimit(this.settings));
      const stillNeeded = index.revocations.filter(
        ({ at, keyTags }) => at > revocation.at || keyTags.join() !== this.keyTags.join(),
      );
      return { ...index, revocations: [...stillNeeded, revocation] };
    };
    await this.records.update(user, note, deadline);
  }

  /** When its user signed in may not be known, so the time at which the session began has to serve. */
  predatesRevocation({ contents }: SessionState, { revocations }: Index): boolean {
    return revocations.some((each) => this.#isOurs(each) && contents.created <= each.at);
  }

  /** Whether a signed-in session that is not in the index was there when all of its user's were ended. */
  async isRevoked(state: SessionState, deadline: Deadline): Promise<boolean> {
    const user = this.userOf(state);
    if (user === undefined || state.contents.listing?.user === user) return false;
    const index = await this.records.read(user, deadline);
    return this.predatesRevocation(state, index) && !entryWithId(index, state.builtIns.session_id);
  }

  /** Returns a function that tells whether an entry is that of this record. */
  matcher(record: SessionRecord): (entry: Entry) => boolean {
    const handle = this.format.readRecord(record)?.contents.listing?.handle;
    return (entry) => entry.handle === handle || entry.ids.includes(record.session_id);
  }

  /** Whether the session that once had this record is still signed in, under whatever ID. */
  async isStillSignedIn(user: string, record: SessionRecord, deadline: Deadline): Promise<boolean> {
    const { entries } = await this.records.read(user, deadline);
    const [found] = await this.lookUp(user, entries.filter(this.matcher(record)), deadline);
    return found !== undefined && !isExpired(this.settings, found.session, unixNow());
  }

  async hasTombstoneAt(id: string): Promise<boolean> {
    const record = await this.runner.run((deadline) => this.store.read([id], deadline));
    return record !== undefined && endReasonOf(record) !== undefined;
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
    await this.records.update(user, drop, deadline);
  }

  /** If an index is crowded, takes out the entries of dead sessions. Resolves to how many entries it found. */
  pruneAndCount(user: string): Promise<number> {
    return this.#cleanUps.add(user);
  }

  async #dropDead(user: string, deadline: Deadline): Promise<number> {
    const { entries } = await this.records.read(user, deadline);
    if (entries.length <= MAX_SESSIONS_PER_USER) return entries.length;
    // A newer entry may have no record because its login is under way.
    const cutoff = unixNow() - ABANDONED_AFTER - this.settings.sess_store_timeout;
    const old = entries.filter(({ used }) => used < cutoff);
    const isDead = await Promise.all(old.map((entry) => this.#endIfExpired(user, entry, deadline)));
    const dead = new Set(old.filter((_, i) => isDead[i]).map(({ handle }) => handle));
    // An entry that has been written meanwhile belongs to a session that is changing its ID.
    const isKept = ({ handle, used }: Entry): boolean => !dead.has(handle) || used >= cutoff;
    const drop = (index: Index): Index => ({ ...index, entries: index.entries.filter(isKept) });
    if (dead.size > 0) await this.records.update(user, drop, deadline);
    return entries.length;
  }

  /** Says whether the entry now has no session. An expired one is ended, so that no slow request revives it. */
  async #endIfExpired(user: string, entry: Entry, deadline: Deadline): Promise<boolean> {
    const session = await this.#sessionOf(user, entry, deadline);
    if (!session) return true;
    const isOurs = this.#isOurs(entry) && this.#isOurs(session.contents.listing);
    if (!isOurs || !isExpired(this.settings, session, unixNow())) return false;
    return this.writeTombstone(session, 'revoked', deadline);
  }

  /** Ends a session. Resolves to false if its record has changed since it was read. */
  writeTombstone(session: StoredSession, reason: EndReason, deadline: Deadline): Promise<boolean> {
    const { record, builtIns, contents } = session;
    const ttl = recordTtl(this.settings, builtIns.last_activity, unixNow(), contents.lifetime);
    return this.store.replace(record, tombstoneFor(record, reason), ttl, checkDeadline(deadline));
  }

  #isOurs(tagged: { keyTags: readonly string[] } | undefined): boolean {
    if (!tagged || tagged.keyTags.length === 0) return true;
    return tagged.keyTags.some((tag) => this.keyTags.includes(tag));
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
}

export function entryWithId({ entries }: Index, id: string): Entry | undefined {
  return entries.find(({ ids }) => ids.includes(id));
}

function without(index: Index, handles: ReadonlySet<string>): Index {
  return { ...index, entries: index.entries.filter(({ handle }) => !handles.has(handle)) };
}
