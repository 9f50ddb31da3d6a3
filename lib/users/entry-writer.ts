import type { Settings } from '../config/settings';
import type { Format } from '../formats/format';
import { toPrintableAscii } from '../formats/native/format';
import { DAY, idleExpiry, idleLimit } from '../model/expiry';
import { randomHex } from '../model/ids';
import { unixNow, type Listing, type Login } from '../model/state';
import type { Deadline } from '../model/store';
import type { Write } from '../storage/records';
import type { StoredSession } from '../storage/repository';
import { IndexFullError, type Entry, type Index } from './index-store';
import { entryWithId, type UserIndex } from './user-index';

/** Seconds by which the clocks of two processes may differ. */
export const CLOCK_MARGIN = 60;
const HANDLE_DIGITS = 16;

/** Why a session that is about to be written needs its entry written first. */
type Occasion =
  /** The write signs the user in. */
  | 'login'
  /** The record was signed in already, and has no `Listing`. */
  | 'adoption'
  /** The session comes from another store, and brings its handle. */
  | 'move'
  /** The session is in the index, and gets a new ID or a later expiry. */
  | 'update';

/** Step 1 of indexed-repository.ts: puts the ID that a record is about to get into its user's index. */
export class EntryWriter {
  constructor(
    private readonly userIndex: UserIndex,
    private readonly settings: Settings,
    private readonly format: Format,
  ) {}

  /**
   * Resolves to the `Listing` for the session's record. It gets none if `destroy()` has ruled it out ('revoked'), or if
   * its record has changed its ID or ended since it was read ('conflict').
   */
  async write(
    user: string,
    write: Write,
    deadline: Deadline,
  ): Promise<Listing | 'revoked' | 'conflict'> {
    const { previous, next } = write;
    const { listing } = next.contents;
    const occasion = this.#occasionOf(user, write);
    const handle = listing?.user === user ? listing.handle : randomHex(HANDLE_DIGITS);
    const storedId = previous?.session_id ?? next.record.session_id;
    const entryIn = (index: Index): Entry | undefined =>
      occasion === 'adoption'
        ? entryWithId(index, storedId)
        : index.entries.find((entry) => entry.handle === handle);
    // `destroy()` cannot have found a session that was signed in and had no entry.
    const isRevokedIn = (index: Index): boolean =>
      (occasion === 'adoption' || occasion === 'update') &&
      !entryIn(index) &&
      this.userIndex.predatesRevocation(next, index);

    const enter = async (index: Index): Promise<Index> => {
      if (isRevokedIn(index)) return index;
      const existing = entryIn(index);
      // A slow request must not put back an old ID, or the entry of a session that has ended.
      const mayBeOutdated = existing ? existing.ids.at(-1) !== storedId : occasion === 'update';
      if (previous && mayBeOutdated && !(await this.userIndex.hasSessionAt(storedId, deadline)))
        return index;

      const entry = this.#nextEntry(existing, handle, storedId, next);
      const entries = existing
        ? index.entries.map((each) => (each === existing ? entry : each))
        : [...index.entries, entry];
      return { ...index, entries };
    };

    const index = await this.userIndex.records
      .update(user, enter, deadline, write.changeSet?.request)
      .catch((error: unknown) => {
        // Otherwise only a login that succeeds makes room, and none would.
        if (error instanceof IndexFullError) this.userIndex.pruneAndCount(user).catch(() => {});
        throw error;
      });
    if (isRevokedIn(index)) return 'revoked';
    const entry = entryIn(index);
    if (!entry?.ids.includes(next.record.session_id)) return 'conflict';
    const earlierLogin = listing?.user === user ? listing.login : undefined;
    const login = occasion === 'login' ? loginOf(write) : earlierLogin;
    return {
      user,
      handle: entry.handle,
      until: entry.until,
      keyTags: this.userIndex.keyTags,
      login,
    };
  }

  #occasionOf(user: string, { previous, next, changeSet }: Write): Occasion {
    if (next.contents.listing?.user === user) return changeSet?.isMove ? 'move' : 'update';
    if (!changeSet?.hasRouteChanges || changeSet.isMove) return 'adoption';
    const before = previous && this.format.readRecord(previous);
    return before && this.userIndex.userOf(before) === user ? 'adoption' : 'login';
  }

  /** The entry for a record that is under `storedId`, and is about to become `next`. */
  #nextEntry(
    existing: Entry | undefined,
    handle: string,
    storedId: string,
    next: StoredSession,
  ): Entry {
    // The record never goes back to an ID before `storedId`. A parallel request may give it a later one.
    const known = existing?.ids ?? [];
    const later = known.slice(known.indexOf(storedId) + 1);
    const ids = [...new Set([storedId, ...later, next.record.session_id])];

    // With some time to spare, most refreshes need not write the index.
    const { lifetime } = next.contents;
    const spare = Math.min(Math.ceil(idleLimit(this.settings, lifetime) / 2), DAY) + CLOCK_MARGIN;
    const until = idleExpiry(this.settings, next.builtIns.last_activity, lifetime) + spare;
    return {
      handle: existing?.handle ?? handle,
      ids,
      used: unixNow(),
      until: Math.max(until, existing?.until ?? 0),
      keyTags: this.userIndex.keyTags,
    };
  }
}

/** The session may have begun long before, at another address, and even with another user. */
function loginOf({ next: { record }, changeSet }: Write): Login {
  const client = changeSet?.request?.client;
  if (!client) return [unixNow()];
  const [address, agent] = [client.address(), toPrintableAscii(client.agent())];
  const isAsAtStart = address === record.ip_address && agent === record.user_agent;
  return isAsAtStart ? [unixNow()] : [unixNow(), address, agent];
}
