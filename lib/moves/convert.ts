import { createHmac } from 'node:crypto';
import { LAST_REGENERATE_KEY } from '../formats/ci3/format';
import type { Client } from '../http/client';
import { cookieSize, MAX_COOKIE_SIZE } from '../http/cookies';
import { hasCode } from '../model/errors';
import { isHalfExpired, isLifetimeRunningOut } from '../model/expiry';
import { deriveKey } from '../model/secrets';
import { timeOfRotation, type BuiltIns, type SessionState } from '../model/state';
import { copyOut } from '../model/values';
import { awaitsConfirmation, graceOf, UNTIL_CONFIRMED } from '../storage/grace';
import { NO_CHANGES } from '../storage/repository';
import type { FoundSession, Repository, ServerRepository } from '../storage/repository';
import { pin } from './pin';

/** The ID that a session gets when it moves. All processes agree on it, and only they know it. */
export function movedId(origin: string, from: Repository, to: Repository): string {
  return derivedId(origin, to.format.newId().length, from, to);
}

/** An ID that every process can compute from `origin`, and that nobody without the key can. */
export function derivedId(
  origin: string,
  length: number,
  from: Repository,
  to: Repository,
): string {
  const [secret = ''] = [...from.settings.keys, ...to.settings.keys];
  const key = deriveKey(secret, 'move', from.settings.cookieName);
  let digits = '';
  while (digits.length < length)
    digits += createHmac('sha256', key).update(`${digits.length} ${origin}`).digest('hex');
  return digits.slice(0, length);
}

/** The session as another repository would hold it. Throws a TypeError if its format cannot hold it. */
export function convert(
  { builtIns, contents }: SessionState,
  from: Repository,
  to: Repository,
): SessionState {
  if (contents.lifetime && !to.format.storesLifetime) {
    throw new TypeError('The format cannot store the lifetime of this session.');
  }
  const shift = clockShift(from, to);
  const converted = to.format.newContents();
  const involvesPhp = from.settings.sharesPhpSessions || to.settings.sharesPhpSessions;
  for (const [key, value] of contents.items) {
    if (key === LAST_REGENERATE_KEY && involvesPhp) continue;
    // Between two of PHP's formats, objects and exact numbers go along as they are.
    converted.items.set(key, converted.encodeValue(key, copyOut(value), value));
  }
  converted.temp = contents.temp && new Map(contents.temp);
  converted.lifetime = contents.lifetime;
  converted.listing = contents.listing;
  converted.created = contents.created + shift;
  return {
    builtIns: { ...builtIns, last_activity: builtIns.last_activity + shift },
    contents: converted,
  };
}

/** Fills in this client's address and agent, where the old set-up has none or the new checks them. */
export function withClient(
  builtIns: BuiltIns,
  client: Client,
  from: Repository,
  to: Repository,
): BuiltIns {
  const isUnknown = from.settings.sharesPhpSessions;
  const { sess_match_ip, sess_match_useragent } = to.settings;
  return {
    ...builtIns,
    ip_address: isUnknown || sess_match_ip ? client.address() : builtIns.ip_address,
    user_agent: isUnknown || sess_match_useragent ? client.agent() : builtIns.user_agent,
  };
}

/** The seconds by which the clock of `to` is ahead. Two formats differ by a time zone, if at all. */
export function clockShift(from: Repository, to: Repository): number {
  return Math.round((to.format.now() - from.format.now()) / 60) * 60;
}

export function fitsInCookie(state: SessionState, { format, settings }: Repository): boolean {
  const value = format.protectCookie(format.serializeCookie(state, true));
  return cookieSize(settings.cookieName, value) <= MAX_COOKIE_SIZE;
}

// The record that a session gets in the store that it moves to.

/** What a session becomes under `id`. Throws a TypeError if the new format refuses an item. */
export function movedState(
  old: SessionState,
  id: string,
  from: Repository,
  to: Repository,
): SessionState {
  const { builtIns, contents } = convert(old, from, to);
  const shift = clockShift(from, to);
  const now = to.format.now();
  // The move stands in for a renewal that is due. Some formats count the grace from this time.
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
