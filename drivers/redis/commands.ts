import { configError } from '../../lib/model/errors';
import type { Deadline } from '../../lib/model/store';
import type { Connection } from './connection';
import { isReplyError } from './replies';

// Finds out whether the server, its ACL and any proxy allow the commands that requests will need.

/** A name that no session has, so the trials find no key, and leave none behind. */
export const TRIAL_ID = '000-ready';

/** The arguments with which each command changes nothing. Only an existing key is SET under XX. */
const TRIALS = {
  DEL: (key) => [key],
  EVAL: (key) => ['return 1', '1', key],
  EXISTS: (key) => [`${key}:lock`],
  EXPIRE: (key) => [key, '1'],
  GET: (key) => [key],
  GETRANGE: (key) => [key, '0', '1'],
  MGET: (key) => [key],
  SET: (key) => [key, '', 'EX', '1', 'XX'],
  TTL: (key) => [key],
} satisfies Record<string, (key: string) => string[]>;

export type CommandName = keyof typeof TRIALS;

/** A server that is full or only reads still serves readers. It checks permissions before this. */
const CANNOT_WRITE_NOW = /^(OOM|READONLY|MISCONF|NOREPLICAS)\b/;
const FORBIDDEN = /^NOPERM\b|unknown command|unsupported|not (supported|allowed)|disabled/i;

/** Throws an error that names each of the commands that may not be run on the session keys. */
export async function requireCommands(
  connection: Connection,
  names: CommandName[],
  { prefix, key }: { prefix: string; key: string },
  deadline: Deadline,
): Promise<void> {
  const trials = names.map((name) => isAllowed(connection, name, key, deadline));
  // No trial may still be under way when the caller goes on to close the connection.
  await Promise.allSettled(trials);
  const allowed = await Promise.all(trials);
  const missing = names.filter((_, i) => !allowed[i]);
  if (missing.length === 0) return;
  throw configError(
    `Redis does not allow ${missing.join(', ')} on the session keys (${prefix}*). Let the user's ` +
      `ACL, and any proxy, allow those keys and all of ${names.join(', ')}.`,
  );
}

async function isAllowed(
  connection: Connection,
  name: CommandName,
  key: string,
  deadline: Deadline,
): Promise<boolean> {
  const args = TRIALS[name](key);
  try {
    await connection.send((redis) => redis.call(name.toLowerCase(), args), deadline, key);
    return true;
  } catch (error) {
    if (!isReplyError(error)) throw error;
    if (CANNOT_WRITE_NOW.test(error.message)) return true;
    if (FORBIDDEN.test(error.message)) return false;
    throw error;
  }
}
