import { REGENERATED } from '../../formats/ci3/format';
import type { Change } from '../../model/changes';
import { hasCode } from '../../model/errors';
import { randomHex } from '../../model/ids';
import { timeOfRotation, type BuiltIns, type SessionState } from '../../model/state';
import { copyOut, isSame } from '../../model/values';
import { awaitsConfirmation, graceAfterMove } from '../../records/grace';
import type { Commit, Found, Keeper, LoadedSession, ServerKeeper } from '../../records/keeper';
import { clockShift, convert } from './convert';

/*
 * Moves a session's record into another store, with no lock, while other requests do the same.
 *
 * 1. A placeholder goes under the new ID, unless something is there.
 * 2. Whoever has seen the placeholder, and after that the old record, fills it.
 * 3. The old record ends. Only then does anyone use the new one.
 *
 * A request that read the old record long ago can therefore put back a placeholder after a logout,
 * but never the session.
 */

const PLACEHOLDER = '__ci_moving';

export function isPlaceholder({ contents }: SessionState): boolean {
  return contents.items.has(PLACEHOLDER);
}

/** What the session becomes under `id`, or undefined if it does not fit there. */
export function prepare(
  old: LoadedSession,
  id: string,
  from: Keeper,
  to: ServerKeeper,
): SessionState | undefined {
  try {
    const { builtIns, contents } = convert(old, from, to);
    const now = to.format.now();
    // The move stands in for an ID change that is due. Some formats count the grace from this time.
    const { sess_time_to_update, sess_expiration } = to.settings;
    const isDue =
      now - timeOfRotation(old) - clockShift(from, to) >
      Math.min(sess_time_to_update, sess_expiration / 2);
    const last_activity = isDue || !to.format.recordsGrace ? now : builtIns.last_activity;
    contents.grace = graceAfterMove(old, from.settings, from.format.now(), clockShift(from, to));
    const state = { builtIns: { ...builtIns, session_id: id, last_activity }, contents };
    // A record that had to leave out its grace would not be found from the old cookie.
    const stored = to.format.readRecord(to.encode(state));
    return !to.format.recordsGrace || awaitsConfirmation(stored!) ? state : undefined;
  } catch (error) {
    if (error instanceof TypeError || hasCode(error, 'SESSION_RECORD_TOO_LARGE')) return undefined;
    throw error;
  }
}

/**
 * What is stored under the ID of `state`, which is `state` itself unless something came first.
 * That may have changed its ID at any time `since`.
 */
export async function claim(
  state: SessionState,
  to: ServerKeeper,
  since = state.builtIns.last_activity,
): Promise<{ found?: Found; isNew: boolean }> {
  const present = await to.find({ ...state.builtIns, last_activity: since });
  if (present) return { found: present, isNew: false };
  try {
    await to.save(state, commitOf([]));
  } catch (error) {
    const found = await to.find(state.builtIns);
    if (!found) throw error;
    return { found, isNew: false };
  }
  return { found: await to.find(state.builtIns), isNew: true };
}

export function placeholderFor({ builtIns }: SessionState, to: Keeper): SessionState {
  const contents = to.format.newContents();
  contents.items.set(PLACEHOLDER, randomHex(16));
  return { builtIns, contents };
}

/** Steps 2 and 3. True for the one request that ends the old record. */
export async function complete(
  claimed: LoadedSession,
  target: SessionState,
  old: LoadedSession,
  [from, to]: [ServerKeeper, ServerKeeper],
): Promise<boolean> {
  let copy: LoadedSession | undefined = claimed;
  if (isPlaceholder(claimed)) {
    if (!(await from.find(old.builtIns))) return withdraw(target.builtIns, to);
    copy = await to.save(claimed, commitOf([fill(claimed, target)]));
  }
  // Taking the record away under a random ID tells what was in it at the very end.
  const away = commitOf([], from.format.newId(old.builtIns.session_id));
  const last = await Promise.resolve(from.save(old, away)).catch((error: unknown) => {
    if (!hasCode(error, 'SESSION_RECORD_TOO_LARGE')) throw error;
  });
  if (last && copy && (isPlaceholder(claimed) || awaitsConfirmation(copy))) {
    const changes = difference(copy, convert(last, from, to));
    if (changes.length > 0) await to.save(copy, commitOf(changes));
  }
  await from.end(last ?? old);
  return last !== undefined;
}

/** The old record is gone. A placeholder that is still not filled never will be. */
async function withdraw(builtIns: BuiltIns, to: ServerKeeper): Promise<false> {
  const found = await to.find(builtIns);
  if (found && isPlaceholder(found.session)) await to.end(found.session);
  return false;
}

function fill(placeholder: SessionState, target: SessionState): Change {
  const token = placeholder.contents.items.get(PLACEHOLDER);
  return (contents) => {
    if (!isSame(contents.items.get(PLACEHOLDER), token)) return;
    contents.items.delete(PLACEHOLDER);
    const { items, temp, created, grace } = target.contents;
    for (const [key, value] of items) if (key !== REGENERATED) contents.items.set(key, value);
    Object.assign(contents, { temp, created, grace });
  };
}

/** What a process that is still on the old set-up wrote after the copy was made. */
function difference({ contents: copy }: SessionState, { contents: last }: SessionState): Change[] {
  const changes: Change[] = [];
  for (const key of new Set([...copy.items.keys(), ...last.items.keys()])) {
    const value = last.items.get(key);
    if (key === REGENERATED || isSame(copy.items.get(key), value)) continue;
    changes.push(({ items, admit }) =>
      value === undefined ? items.delete(key) : items.set(key, admit(key, copyOut(value), value)),
    );
  }
  const isTempSame =
    JSON.stringify([...(copy.temp ?? [])]) === JSON.stringify([...(last.temp ?? [])]);
  return isTempSame ? changes : [...changes, (contents) => (contents.temp = last.temp)];
}

/** Counts as a write where it has changes, so that it waits for PHP's lock. */
function commitOf(changes: Change[], newId?: string): Commit {
  return { changes, newId, isWritten: changes.length > 0, isExact: false };
}
