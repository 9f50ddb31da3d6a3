import { IF_UNCHANGED, SET_OR_RENAME } from './scripts';

// The Lua for PHP's records. Those that write a record take these ARGV: the old value, the new value,
// the TTL in seconds, and 1 if a longer TTL is to be kept.

/**
 * Sets `ttl` to the milliseconds that the record in KEYS[1] should have after a write, or to -1 for
 * no limit. A user who may not run PTTL gets the TTL in seconds, rounded up.
 */
const CHOOSE_TTL = `
local ttl = ARGV[3] * 1000
if ARGV[4] == '1' then
  local left = redis.pcall('PTTL', KEYS[1])
  if type(left) ~= 'number' then
    left = redis.call('TTL', KEYS[1])
    if left >= 0 then left = (left + 1) * 1000 end
  end
  if left == -1 or left > ttl then ttl = left end
end `;

/** No Lua number may be a command's argument, since Redis 7.2.4 writes 100000000 as 1e+8. */
const CHOOSE_EXPIRY = `${CHOOSE_TTL} local expiry = ttl == -1 and {} or {'PX', string.format('%d', ttl)} `;

/** The last of KEYS is the record's lock. The last of ARGV is our token in it, or '' if it must be free. */
const IF_UNLOCKED = `
local lock, token = KEYS[#KEYS], ARGV[#ARGV]
if token == '' and redis.call('EXISTS', lock) == 1 then return -1 end
if token ~= '' and redis.call('GET', lock) ~= token then return -1 end `;

/** For each key, gives its TTL and then its value, up to the offset in ARGV[1]. */
export const READ = `
local all = {}
for i, key in ipairs(KEYS) do
  all[2 * i - 1] = redis.call('TTL', key)
  all[2 * i] = redis.call('GETRANGE', key, '0', ARGV[1])
end
return all`;

/** Raises a key's TTL to ARGV[1] seconds, and never lowers it. */
export const EXTEND = `
local left = redis.call('TTL', KEYS[1])
if left >= 0 and left < tonumber(ARGV[1]) then redis.call('EXPIRE', KEYS[1], ARGV[1]) end`;

// These give 1 if they have written, 0 if the record is not as expected, and -1 if it is locked.
export const REPLACE = IF_UNCHANGED + CHOOSE_EXPIRY + SET_OR_RENAME;
export const REPLACE_IF_UNLOCKED = IF_UNLOCKED + REPLACE;
export const DELETE_IF_UNLOCKED = `${IF_UNLOCKED} return redis.call('DEL', KEYS[1])`;
export const DELETE_IF_UNCHANGED = `${IF_UNCHANGED} return redis.call('DEL', KEYS[1])`;

/** Gives the TTL that a write should set, as `CHOOSE_TTL` has it, or 0 if the record has changed. */
export const TTL_IF_UNCHANGED = `${IF_UNCHANGED} ${CHOOSE_TTL} return ttl`;

/** Takes a lock for ARGV[2] milliseconds, with the token in ARGV[1]. It may safely run twice. */
export const LOCK = `
if redis.call('SET', KEYS[1], ARGV[1], 'NX', 'PX', ARGV[2]) then return 1 end
return redis.call('GET', KEYS[1]) == ARGV[1] and 1 or 0`;

/** Makes a lock last for ARGV[2] more milliseconds, if it still has the token in ARGV[1]. */
export const RENEW_LOCK = `${IF_UNCHANGED} redis.call('SET', KEYS[1], ARGV[1], 'PX', ARGV[2]) return 1`;

/** Like LOCK, and then gives the TTL and value of the record in KEYS[2], up to the offset in ARGV[3]. */
export const LOCK_AND_READ = `
local isTaken = redis.call('SET', KEYS[1], ARGV[1], 'NX', 'PX', ARGV[2])
if not isTaken and redis.call('GET', KEYS[1]) ~= ARGV[1] then return 0 end
return {redis.call('TTL', KEYS[2]), redis.call('GETRANGE', KEYS[2], '0', ARGV[3])}`;
