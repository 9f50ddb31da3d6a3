// Parts of the Lua that replaces a record. KEYS are the old key and the new one, and ARGV the old
// value, the new value and its TTL.

export const IF_UNCHANGED = `if redis.call('GET', KEYS[1]) ~= ARGV[1] then return 0 end `;

/**
 * A full Redis lets a script go on once it has deleted something. So a write that needs no more
 * room, such as a logout that unsets an item, deletes first.
 */
export const SET_OR_RENAME = `
local moves = KEYS[1] ~= KEYS[2]
if #ARGV[2] < #ARGV[1] + (moves and 1 or 0) then redis.call('DEL', KEYS[1]) end
redis.call('SET', KEYS[2], ARGV[2], 'EX', ARGV[3])
if moves then redis.call('DEL', KEYS[1]) end
return 1`;
