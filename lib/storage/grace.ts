import type { Settings } from '../config/settings';
import { timeOfRotation, type SessionState } from '../model/state';

/*
 * After a rotation the record is stored under its new ID only. But requests with the previous
 * cookie may be on their way, and the response with the new cookie may be lost. So the previous ID
 * goes on working for a while. That time is its grace.
 *
 * `Contents.grace` has one entry for each earlier ID that still works, newest first:
 *
 * 1. A rotation adds the entry UNTIL_CONFIRMED. The previous ID now works with no time limit.
 * 2. The first request with the new cookie confirms that the browser has it. The entry becomes a
 *    time, `sess_rotation_grace` from then.
 * 3. Once that time has passed, the ID is refused, and a later write drops its entry.
 *
 * What must stay true:
 * - Grace is checked only when a request arrives. One that was let in can save however late it is.
 * - `sess_regenerate()` gives no grace. Its ID is random, so the previous one does not lead to it.
 */

/** In place of a time: the ID that followed this one has not come back from the browser yet. */
export const UNTIL_CONFIRMED = 0;

/** Whether the ID that the session had `distance` rotations ago still works. */
export function isInGrace(
  state: SessionState,
  distance: number,
  settings: Settings,
  now: number,
): boolean {
  const lastSecond = graceOf(state, settings, now)[distance - 1];
  return lastSecond !== undefined && (lastSecond === UNTIL_CONFIRMED || lastSecond >= now);
}

/** Whether the browser has yet to show that it has the session's current ID. */
export function awaitsConfirmation({ contents }: SessionState): boolean {
  return contents.grace?.[0] === UNTIL_CONFIRMED;
}

/** Steps 2 and 3: the grace to store when a request has arrived with the current ID. */
export function confirmedGrace(state: SessionState, settings: Settings, now: number): number[] {
  const seconds = settings.sess_rotation_grace;
  return graceOf(state, settings, now)
    .map((entry) => (entry === UNTIL_CONFIRMED && seconds > 0 ? now + seconds : entry))
    .filter((lastSecond) => lastSecond >= now);
}

/** How many rotations can fit into so many seconds, and one more for clocks that differ. */
export function maxRotations(seconds: number, settings: Settings): number {
  if (!settings.changesIds) return 2;
  return Math.floor(Math.max(0, seconds) / (settings.sess_time_to_update + 1)) + 2;
}

/**
 * The entries of a session's grace. A record may have had no room for them, as in the formats of
 * CodeIgniter 2. Each is then counted from the latest time at which its rotation can have happened.
 */
export function graceOf(state: SessionState, settings: Settings, now: number): readonly number[] {
  if (state.contents.grace) return state.contents.grace;
  const lastSeconds: number[] = [];
  if (settings.sess_rotation_grace === 0 || !settings.changesIds) return lastSeconds;
  const newest = Math.min(timeOfRotation(state), now) + settings.sess_rotation_grace;
  for (let second = newest; second >= now; second -= settings.sess_time_to_update + 1) {
    lastSeconds.push(second);
  }
  return lastSeconds;
}
