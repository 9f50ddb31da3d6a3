import { hasCode } from '../model/errors';
import { isHalfExpired, isLifetimeRunningOut } from '../model/expiry';
import { timeOfRotation, type SessionState } from '../model/state';
import { awaitsConfirmation, graceOf, UNTIL_CONFIRMED } from '../storage/grace';
import { NO_CHANGES } from '../storage/repository';
import type { FoundSession, Repository, ServerRepository } from '../storage/repository';
import { clockShift, convert } from './convert';
import { pin } from './pin';

// The record that a session gets in the store that it migrates to.

/** What a session becomes under `id`. Throws a TypeError if the new format refuses an item. */
export function migratedState(
  old: SessionState,
  id: string,
  from: Repository,
  to: Repository,
): SessionState {
  const { builtIns, contents } = convert(old, from, to);
  const shift = clockShift(from, to);
  const now = to.format.now();
  // The migration stands in for a renewal that is due. Some formats count the grace from this time.
  const idAge = now - (timeOfRotation(old) + shift);
  const isDue =
    idAge > to.settings.sess_time_to_update ||
    isHalfExpired(to.settings, idAge) ||
    isLifetimeRunningOut({ builtIns, contents }, now);
  const last_activity = isDue || !to.format.storesGrace ? now : builtIns.last_activity;
  const earlierGrace = graceOf(old, from.settings, from.format.now());
  const shifted = earlierGrace.map((entry) => (entry === UNTIL_CONFIRMED ? entry : entry + shift));
  contents.grace = [UNTIL_CONFIRMED, ...shifted];
  pin(contents);
  return { builtIns: { ...builtIns, session_id: id, last_activity }, contents };
}

/** The result of `make`, or undefined if the format or `sess_max_size` of `to` refuses it. */
export function ifItFits(to: ServerRepository, make: () => SessionState): SessionState | undefined {
  try {
    const state = make();
    // A record that had to leave out its grace would not be found from the old cookie.
    const stored = to.format.readRecord(to.encode(state));
    return !to.format.storesGrace || awaitsConfirmation(stored!) ? state : undefined;
  } catch (error) {
    if (error instanceof TypeError || hasCode(error, 'SESSION_RECORD_TOO_LARGE')) return undefined;
    throw error;
  }
}

/**
 * Stores `state`, unless another request has stored something under its ID first. That record may
 * have rotated at any time after `since`.
 */
export async function insertIfAbsent(
  state: SessionState,
  to: ServerRepository,
  since = state.builtIns.last_activity,
): Promise<{ found?: FoundSession; isNew: boolean }> {
  const present = await to.find({ ...state.builtIns, last_activity: since });
  if (present) return { found: present, isNew: false };
  try {
    await to.save(state, NO_CHANGES);
  } catch (error) {
    const found = await to.find(state.builtIns);
    if (!found) throw error;
    return { found, isNew: false };
  }
  return { found: await to.find(state.builtIns), isNew: true };
}
