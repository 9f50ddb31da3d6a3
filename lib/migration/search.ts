import { IdChain, type LaterId } from '../model/ids';
import type { BuiltIns } from '../model/state';
import type { FoundSession, ServerRepository } from '../storage/repository';
import { clockShift, migratedId } from './convert';
import { findTransferred } from './transfer';

/** How far to look for a session that has left its store. Each look is one read. */
export interface Search {
  /** The seconds in which the session may have rotated its ID, in its new store. */
  seconds: number;
  /** How many later IDs to try, which it may have rotated to before it migrated. */
  laterIds: number;
  /** How many times it may have migrated, there and back. */
  migrations: number;
  /** Whether to leave a transfer that is half done as it is. */
  isReadOnly?: boolean;
}

/** A session and the repository that has it. Each migration adds one to its distance. */
export interface MigratedSession extends FoundSession {
  repository: ServerRepository;
}

/** For a request that has just arrived. Its cookie must be in grace, so its session is not far away. */
export function searchForCookie({ settings }: ServerRepository): Search {
  const laterIds = Math.min(2 * settings.keys.length, 5);
  return { seconds: settings.sess_rotation_grace, laterIds, migrations: 2 };
}

/** For a request that is saving, and may have been running for a long time. */
export const WIDE_SEARCH: Search = { seconds: Infinity, laterIds: 16, migrations: 3 };

/** Finds the session that had the ID in `builtIns`, and has since left `from`. */
export async function findMigrated(
  builtIns: BuiltIns,
  from: ServerRepository,
  to: ServerRepository,
  search: Search,
): Promise<MigratedSession | undefined> {
  for (const start of possibleLastIds(builtIns.session_id, from, search.laterIds)) {
    const maxMigrations = start.distance === 0 ? search.migrations : 1;
    let session_id = start.id;
    let [source, target] = [from, to];
    for (let migrations = 1; migrations <= maxMigrations; migrations++) {
      const last_activity = builtIns.last_activity + clockShift(from, target);
      const found = await findTransferred(
        { ...builtIns, session_id, last_activity },
        source,
        target,
        search,
      );
      if (found) {
        const distance = start.distance + migrations + found.distance;
        return { session: found.session, repository: target, distance };
      }
      session_id = migratedId(session_id, source, target);
      [source, target] = [target, source];
    }
  }
  return undefined;
}

/** The IDs that the session may have had when it migrated: `id`, and up to `count` later ones. */
function* possibleLastIds(
  id: string,
  { settings }: ServerRepository,
  count: number,
): Generator<LaterId> {
  yield { id, distance: 0 };
  // PHP's formats have no key, and their IDs cannot be followed.
  if (settings.keys.length === 0) return;
  let given = 0;
  for (const later of new IdChain(settings.keys, settings.cookieName).laterIds(id, count)) {
    if (given === count) return;
    given++;
    yield later;
  }
}
