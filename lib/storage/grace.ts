import type { Settings } from '../config/settings';
import { timeOfRotation, type SessionState } from '../model/state';

/** In place of a last second: the ID that followed has not come back from the browser yet. */
const UNTIL_CONFIRMED = 0;

/** Whether the ID that the session had `distance` timed changes ago still works. */
export function isInGrace(
  state: SessionState,
  distance: number,
  settings: Settings,
  now: number,
): boolean {
  const lastSecond = graceOf(state, settings, now)[distance - 1];
  return lastSecond !== undefined && (lastSecond === UNTIL_CONFIRMED || lastSecond >= now);
}

export function awaitsConfirmation({ contents }: SessionState): boolean {
  return contents.grace?.[0] === UNTIL_CONFIRMED;
}

/** The grace to store when a request arrives with the current ID, and perhaps changes it. */
export function nextGrace(
  state: SessionState,
  changesId: boolean,
  settings: Settings,
  now: number,
): number[] {
  const grace = settings.sess_rotation_grace;
  const running = graceOf(state, settings, now)
    .map((lastSecond) => (lastSecond === UNTIL_CONFIRMED && grace > 0 ? now + grace : lastSecond))
    .filter((lastSecond) => lastSecond >= now);
  return changesId ? [UNTIL_CONFIRMED, ...running] : running;
}

/** A move to another store counts as an ID change. `shift` puts the times on that store's clock. */
export function graceAfterMove(
  state: SessionState,
  settings: Settings,
  now: number,
  shift: number,
): number[] {
  const earlier = graceOf(state, settings, now);
  return [
    UNTIL_CONFIRMED,
    ...earlier.map((last) => (last === UNTIL_CONFIRMED ? last : last + shift)),
  ];
}

/** How many timed changes can fit into so many seconds, and one more for clocks that differ. */
export function maxChanges(seconds: number, settings: Settings): number {
  if (!settings.changesIds) return 2;
  return Math.floor(Math.max(0, seconds) / (settings.sess_time_to_update + 1)) + 2;
}

/** A record with no room for bookkeeping counts from the latest time each change can have had. */
function graceOf(state: SessionState, settings: Settings, now: number): readonly number[] {
  if (state.contents.grace) return state.contents.grace;
  const lastSeconds: number[] = [];
  if (settings.sess_rotation_grace === 0 || !settings.changesIds) return lastSeconds;
  const newest = Math.min(timeOfRotation(state), now) + settings.sess_rotation_grace;
  for (let second = newest; second >= now; second -= settings.sess_time_to_update + 1) {
    lastSeconds.push(second);
  }
  return lastSeconds;
}
