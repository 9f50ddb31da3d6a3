import { IdChain, type LaterId } from '../model/ids';
import type { BuiltIns } from '../model/state';
import type { FoundSession, ServerRepository } from '../storage/repository';
import { clockShift, movedId } from './convert';
import { findTransferred } from './transfer';

/** How far to look for a session that has left its store. Each look is one read. */
export interface Search {
  /** The seconds in which the session may have rotated its ID, in its new store. */
  seconds: number;
  /** How many later IDs to try, which it may have rotated to before it moved. */
  laterIds: number;
  /** How many times it may have moved, there and back. */
  moves: number;
  /** Whether to leave a transfer that is half done as it is. */
  isReadOnly?: boolean;
}

/** A session and the repository that has it. Each move adds one to its distance. */
export interface MovedSession extends FoundSession {
  repository: ServerRepository;
}

/** For a request that has just arrived. Its cookie must be in grace, so its session is not far away. */
export function searchForCookie({ settings }: ServerRepository): Search {
  const laterIds = Math.min(2 * settings.keys.length, 5);
  return { seconds: settings.sess_rotation_grace, laterIds, moves: 2 };
}

/** For a request that is saving, and may have been running for a long time. */
export const WIDE_SEARCH: Search = { seconds: Infinity, laterIds: 16, moves: 3 };

/** Finds the session that had the ID in `builtIns`, and has since left `from`. */
export async function findMoved(
  builtIns: BuiltIns,
  from: ServerRepository,
  to: ServerRepository,
  search: Search,
): Promise<MovedSession | undefined> {
  for (const start of possibleLastIds(builtIns.session_id, from, search.laterIds)) {
    const maxMoves = start.distance === 0 ? search.moves : 1;
    let session_id = start.id;
    let [source, target] = [from, to];
    for (let moves = 1; moves <= maxMoves; moves++) {
      const last_activity = builtIns.last_activity + clockShift(from, target);
      const found = await findTransferred(
        { ...builtIns, session_id, last_activity },
        source,
        target,
        search,
      );
      if (found) {
        const distance = start.distance + moves + found.distance;
        return { session: found.session, repository: target, distance };
      }
      session_id = movedId(session_id, source, target);
      [source, target] = [target, source];
    }
  }
  return undefined;
}

/** The IDs that the session may have had when it moved: `id`, and up to `count` later ones. */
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
