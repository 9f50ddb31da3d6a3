import type { Redis } from 'ioredis';

export type Argument = string | Buffer | number;

// Parts of the Lua that replaces a record. KEYS start with the old key and the new one, and ARGV
// with the old value and the new one.

export const IF_UNCHANGED = `if redis.call('GET', KEYS[1]) ~= ARGV[1] then return 0 end `;

/**
 * The script must have set `expiry` to the last arguments of SET. A full Redis lets a script go on
 * once it has deleted something. So a write that needs no more room, such as a logout that unsets
 * an item, then deletes first. After any other refusal that would lose the session.
 */
export const SET_OR_RENAME = `
local moves = KEYS[1] ~= KEYS[2]
local reply = redis.pcall('SET', KEYS[2], ARGV[2], unpack(expiry))
if reply.err then
  local fits = #ARGV[2] < #ARGV[1] + (moves and 1 or 0)
  if not (fits and string.find(reply.err, 'OOM')) then return reply end
  redis.call('DEL', KEYS[1])
  redis.call('SET', KEYS[2], ARGV[2], unpack(expiry))
end
if moves then redis.call('DEL', KEYS[1]) end
return 1`;

/** Runs a Lua script, which may touch no key but `keys`. Strings in its reply come as Buffers. */
export function runScript(
  redis: Redis,
  script: string,
  keys: string[],
  values: Argument[] = [],
): Promise<unknown> {
  const args = [script, keys.length, ...keys, ...values];
  if (!redis.options.enableAutoPipelining) return redis.callBuffer('eval', args);
  return runInOwnPipeline(redis, args);
}

/**
 * The automatic pipelines of ioredis 5 lose the command's name in `callBuffer()`, which ends the
 * process. In a Cluster they also choose the node by the script's text, and not by its keys.
 */
async function runInOwnPipeline(redis: Redis, args: Argument[]): Promise<unknown> {
  const replies = await redis.pipeline().callBuffer('eval', args).exec();
  const [error, reply] = replies![0]!;
  if (error) throw error;
  return reply;
}
