import type { Settings } from '../config/settings';
import type { Format } from '../formats/format';
import { DAY, idleExpiry, idleLimit } from '../model/expiry';
import { randomHex } from '../model/ids';
import { unixNow } from '../model/state';
import type { Deadline } from '../model/store';
import type { Write } from '../storage/record-writer';
import type { StoredSession } from '../storage/repository';
import type { Entry, Index } from './index-store';
import { entryWithId, predatesRevocation, type UserIndex } from './user-index';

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
  | 'migration'
  /** The session is in the index, and gets a new ID or a later expiry. */
  | 'update';

/** Step 1 of indexed-repository.ts: puts the ID that a record is about to get into its user's index. */
export class EntryWriter {
  constructor(
    private readonly users: UserIndex,
    private readonly settings: Settings,
    private readonly format: Format,
  ) {}

  /**
   * Resolves to the session's entry. It gets none if `destroy()` has ruled it out ('revoked'), or if
   * its record has changed its ID or ended since it was read ('conflict').
   */
  async write(
    user: string,
    write: Write,
    deadline: Deadline,
  ): Promise<Entry | 'revoked' | 'conflict'> {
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
      predatesRevocation(next, index);

    const enter = async (index: Index): Promise<Index> => {
      if (isRevokedIn(index)) return index;
      const existing = entryIn(index);
      // A slow request must not put back an old ID, or the entry of a session that has ended.
      const mayBeOutdated = existing ? existing.ids.at(-1) !== storedId : occasion === 'update';
      if (previous && mayBeOutdated && !(await this.users.hasSessionAt(storedId, deadline)))
        return index;

      const entry = this.#nextEntry(existing, handle, storedId, next);
      if (existing) {
        return {
          ...index,
          entries: index.entries.map((each) => (each === existing ? entry : each)),
        };
      }
      const roomy = await this.users.withRoom(user, index, deadline);
      return { ...roomy, entries: [...roomy.entries, entry] };
    };

    const index = await this.users.indexes.update(user, enter, deadline);
    if (isRevokedIn(index)) return 'revoked';
    const entry = entryIn(index);
    return entry?.ids.includes(next.record.session_id) ? entry : 'conflict';
  }

  #occasionOf(user: string, { previous, next, changeSet }: Write): Occasion {
    if (next.contents.listing?.user === user)
      return changeSet?.isMigration ? 'migration' : 'update';
    if (!changeSet?.hasRouteChanges || changeSet.isMigration) return 'adoption';
    const before = previous && this.format.readRecord(previous);
    return before && this.users.userOf(before) === user ? 'adoption' : 'login';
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
    };
  }
}
