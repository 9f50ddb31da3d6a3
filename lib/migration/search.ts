import { IdChain } from '../model/ids';
import type { BuiltIns } from '../model/state';
import type { Found, ServerRepository } from '../storage/repository';
import { clockShift, movedId } from './convert';
import { isPlaceholder, Transfer } from './transfer';

/** How far to look for a session that has left its store. Each look is one read. */
export interface Search {
  /** The seconds in which the session may have had timed ID changes, in its new store. */
  seconds: number;
  /** How many later IDs to try, which it may have had by the time that it moved. */
  laterIds: number;
  /** How many times it may have moved, there and back. */
  moves: number;
  /** Whether to leave a move that is half done as it is. */
  changesNothing?: boolean;
}

/** An old cookie counts only during its grace, so its session cannot be far away. */
export function searchForCookie({ settings }: ServerRepository): Search {
  const laterIds = Math.min(2 * settings.keys.length, 5);
  return { seconds: settings.sess_rotation_grace, laterIds, moves: 2 };
}

/** A request that is under way may have been running for a long time. */
export const WIDE_SEARCH: Search = { seconds: Infinity, laterIds: 16, moves: 3 };

/**
 * The session that has left `from` under this ID, with the repository that has it as its home. Each
 * move adds one to its distance, as an ID change does.
 */
export async function followMove(
  builtIns: BuiltIns,
  [from, to]: [ServerRepository, ServerRepository],
  search: Search,
): Promise<Found | undefined> {
  for (const start of startingIds(builtIns.session_id, from, search.laterIds)) {
    let [id, source, home] = [start.id, from, to];
    for (let moves = 1; moves <= (start.distance === 0 ? search.moves : 1); moves++) {
      const last_activity = builtIns.last_activity + clockShift(from, home);
      const found = await findMoved(
        { ...builtIns, session_id: id, last_activity },
        source,
        home,
        search,
      );
      if (found) {
        const distance = start.distance + moves + found.distance;
        return { session: { ...found.session, home }, distance };
      }
      [id, source, home] = [movedId(id, source, home), home, source];
    }
  }
  return undefined;
}

function* startingIds(
  id: string,
  { settings }: ServerRepository,
  count: number,
): Generator<{ id: string; distance: number }> {
  yield { id, distance: 0 };
  if (settings.keys.length === 0) return;
  let left = count;
  for (const later of new IdChain(settings.keys, settings.cookieName).laterIds(id, count)) {
    if (left-- === 0) return;
    yield later;
  }
}

async function findMoved(
  old: BuiltIns,
  from: ServerRepository,
  to: ServerRepository,
  { seconds, changesNothing }: Search,
): Promise<Found | undefined> {
  const moved = { ...old, session_id: movedId(old.session_id, from, to) };
  let found = await to.find(moved, seconds);
  // A record that has changed its ID has been used, so its move is complete.
  if (found?.distance === 0 && !changesNothing) {
    await new Transfer(old, from, to).finish();
    found = await to.find(moved, seconds);
  }
  return found && !isPlaceholder(found.session) ? found : undefined;
}
