import { createHmac } from 'node:crypto';
import { LAST_REGENERATE_KEY } from '../formats/ci3/format';
import type { Client } from '../http/client';
import { cookieSize, MAX_COOKIE_SIZE } from '../http/cookies';
import { SHARD_DIGITS } from '../model/ids';
import { deriveKey } from '../model/secrets';
import type { BuiltIns, SessionState } from '../model/state';
import { copyOut } from '../model/values';
import type { Repository } from '../storage/repository';

/** The ID that a session gets when it migrates. All processes agree on it, and only they know it. */
export function migratedId(origin: string, from: Repository, to: Repository): string {
  return derivedId(origin, to.format.newId().length, from, to);
}

/** The ID under which the old store keeps a record for the last steps of its transfer. */
export function departedId(oldId: string, from: Repository, to: Repository): string {
  const id = derivedId(`departed ${oldId}`, from.format.newId().length, from, to);
  return oldId.slice(0, SHARD_DIGITS) + id.slice(SHARD_DIGITS);
}

function derivedId(origin: string, length: number, from: Repository, to: Repository): string {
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
