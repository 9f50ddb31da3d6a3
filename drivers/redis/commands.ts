import type { Redis } from 'ioredis';
import { configError } from '../../lib/model/errors';
import type { Deadline } from '../../lib/model/store';
import type { Connection } from './connection';
import { isPasswordError, isReplyError } from './replies';
import { runScript } from './scripts';

// Finds out whether the server, its ACL and any proxy allow the commands that requests will need.

/** A name that no session has, so the probes find no key, and leave none behind. */
export const PROBE_ID = '000-ready';

/** Each command, in a form that changes nothing. With XX, SET writes only an existing key. */
const PROBES = {
  DEL: (redis, key) => redis.del(key),
  EVAL: (redis, key) => runScript(redis, 'return 1', [key]),
  EXISTS: (redis, key) => redis.exists(`${key}:lock`),
  EXPIRE: (redis, key) => redis.expire(key, 1),
  GET: (redis, key) => redis.get(key),
  GETRANGE: (redis, key) => redis.getrange(key, 0, 1),
  MGET: (redis, key) => redis.mget(key),
  SET: (redis, key) => redis.set(key, '', 'EX', 1, 'XX'),
  TTL: (redis, key) => redis.ttl(key),
} satisfies Record<string, (redis: Redis, key: string) => Promise<unknown>>;

export type CommandName = keyof typeof PROBES;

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
  try {
    await connection.send<unknown>((redis) => PROBES[name](redis, key), deadline, key);
    return true;
  } catch (error) {
    // The text of a password error has the word "disabled" too.
    if (!isReplyError(error) || isPasswordError(error)) throw error;
    if (CANNOT_WRITE_NOW.test(error.message)) return true;
    if (FORBIDDEN.test(error.message)) return false;
    throw error;
  }
}
