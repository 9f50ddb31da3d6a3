import type { Settings } from '../config/settings';
import type { IdChain, LaterId } from '../model/ids';
import type { Deadline, SessionRecord, SessionStore } from '../model/store';
import { checkDeadline } from './deadline';
import { maxRotations } from './grace';

const IDS_PER_READ = 64;
const MAX_READS_PER_SEARCH = 64;

export interface FoundRecord {
  record: SessionRecord;
  /** How many times the record has rotated since it had the ID that was asked for. */
  distance: number;
}

/**
 * Finds a record whose ID may have rotated. A rotation leaves nothing under the old ID, so the
 * finder computes the IDs that would follow it, and asks the store for those, oldest first.
 *
 * What must stay true: the search goes the way that rotations go. A record that rotates between two
 * reads is then still ahead of the search.
 */
export class RecordFinder {
  constructor(
    private readonly store: SessionStore,
    private readonly ids: IdChain,
    private readonly settings: Settings,
  ) {}

  /** Looks under `id`, and then under the IDs that it can have rotated to within `seconds`. */
  async find(id: string, seconds: number, deadline: Deadline): Promise<FoundRecord | undefined> {
    const record = await this.store.read([id], checkDeadline(deadline));
    if (record) return { record, distance: 0 };

    const laterIds = this.ids.laterIds(id, maxRotations(seconds, this.settings));
    for (let reads = 0; reads < MAX_READS_PER_SEARCH; reads++) {
      const candidates = take(laterIds, IDS_PER_READ);
      if (candidates.length === 0) break;
      const found = await this.#readAny(candidates, deadline);
      if (found) return found;
    }
    return undefined;
  }

  /** Like `find()`, but it looks no further than one read can. */
  findInOneRead(id: string, seconds: number, deadline: Deadline): Promise<FoundRecord | undefined> {
    const laterIds = this.ids.laterIds(id, maxRotations(seconds, this.settings));
    return this.#readAny([{ id, distance: 0 }, ...take(laterIds, IDS_PER_READ - 1)], deadline);
  }

  async #readAny(candidates: LaterId[], deadline: Deadline): Promise<FoundRecord | undefined> {
    const ids = candidates.map(({ id }) => id);
    const record = await this.store.read(ids, checkDeadline(deadline));
    if (!record) return undefined;
    const match = candidates.find(({ id }) => id === record.session_id);
    return { record, distance: match?.distance ?? Infinity };
  }
}

/** The next `count` values, or all that are left. The iterator can be used again afterwards. */
function take<T>(iterator: Iterator<T>, count: number): T[] {
  const values: T[] = [];
  while (values.length < count) {
    const next = iterator.next();
    if (next.done) break;
    values.push(next.value);
  }
  return values;
}
