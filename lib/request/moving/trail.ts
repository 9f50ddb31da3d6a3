import { IdChain } from '../../model/ids';
import type { BuiltIns } from '../../model/state';
import type { Found, ServerKeeper } from '../../records/keeper';
import { clockShift, movedId } from './convert';
import { isPlaceholder } from './transfer';

/** How many timed ID changes a cookie may have been behind when its session moved. */
const MAX_BEHIND = 2;
/** In a rolling deploy, old and new processes may pass a session back and forth. */
const MAX_MOVES = 3;

/**
 * The session that has left `from` under this ID, with the keeper that has it as its home. Each
 * move adds one to its distance, as an ID change does.
 */
export async function followMove(
  builtIns: BuiltIns,
  [from, to]: [ServerKeeper, ServerKeeper],
): Promise<Found | undefined> {
  const { keys, cookieName } = from.settings;
  const later =
    keys.length > 0
      ? new IdChain(keys, cookieName).descendants(builtIns.session_id, MAX_BEHIND)
      : [];
  for (const start of [{ id: builtIns.session_id, distance: 0 }, ...later]) {
    let [id, source, home] = [start.id, from, to];
    for (let moves = 1; moves <= (start.distance === 0 ? MAX_MOVES : 1); moves++) {
      id = movedId(id, source, home);
      const last_activity = builtIns.last_activity + clockShift(from, home);
      const found = await home.find({ ...builtIns, session_id: id, last_activity });
      if (found && !isPlaceholder(found.session)) {
        return {
          session: { ...found.session, home },
          distance: start.distance + moves + found.distance,
        };
      }
      [source, home] = [home, source];
    }
  }
  return undefined;
}
