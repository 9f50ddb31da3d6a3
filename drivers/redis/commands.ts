import { configError } from '../../lib/model/errors';
import type { Deadline } from '../../lib/model/store';
import type { Connection } from './connection';
import { isReplyError } from './replies';

// Finds out whether the server, its ACL and any proxy allow the commands that requests will need.

/** A name that no session has, so the probes find no key, and leave none behind. */
export const PROBE_ID = '000-ready';

/** The arguments with which each command changes nothing. With XX, SET writes only an existing key. */
const PROBE_ARGUMENTS = {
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

export type CommandName = keyof typeof PROBE_ARGUMENTS;

/** Redis checks permissions before it gives these errors, so they show that a command is allowed. */
const CANNOT_WRITE_NOW = /^(OOM|READONLY|MISCONF|NOREPLICAS)\b/;
const FORBIDDEN = /^NOPERM\b|unknown command|unsupported|not (supported|allowed)|disabled/i;

/** Throws an error that names each of the commands that may not be run on the session keys. */
export async function requireCommands(
  connection: Connection,
  names: CommandName[],
  { prefix, key }: { prefix: string; key: string },
  deadline: Deadline,
): Promise<void> {
  const probes = names.map((name) => isAllowed(connection, name, key, deadline));
  // No probe may still be under way when the caller goes on to close the connection.
  await Promise.allSettled(probes);
  const allowed = await Promise.all(probes);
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
  const args = PROBE_ARGUMENTS[name](key);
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
