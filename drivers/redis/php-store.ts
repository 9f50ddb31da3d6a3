import type { Redis } from 'ioredis';
import type { Settings } from '../../lib/config/settings';
import { configError } from '../../lib/model/errors';
import { idleLimit } from '../../lib/model/expiry';
import {
  readLimit,
  type PhpStore,
  type ReadOutcome,
  type RecordKey,
  type WriteOutcome,
} from '../../lib/model/php-store';
import { unixNow } from '../../lib/model/state';
import type { Deadline, SessionRecord } from '../../lib/model/store';
import { Batcher } from '../../lib/storage/batcher';
import { requireCommands, PROBE_ID, type CommandName } from './commands';
import { Connection } from './connection';
import { readSavePath } from './save-path';
import { IF_UNCHANGED, SET_OR_RENAME } from './scripts';

/** For each key: its TTL, and then its value or, if it has none, whether it is locked. */
const READ = `
local all = {}
for i, key in ipairs(KEYS) do
  local ttl = redis.call('TTL', key)
  all[2 * i - 1] = ttl
  all[2 * i] = ttl == -2 and redis.call('EXISTS', key .. ':lock') or redis.call('GETRANGE', key, 0, ARGV[1])
end
return all`;

// A script is atomic, so it only has to see that the lock is free. Taking the lock could make
// CodeIgniter 3 sleep for a second.
const IF_UNLOCKED = `if redis.call('EXISTS', KEYS[1] .. ':lock') == 1 then return -1 end `;
const REPLACE = IF_UNLOCKED + IF_UNCHANGED + SET_OR_RENAME;
const DELETE = `${IF_UNLOCKED} return redis.call('DEL', KEYS[1])`;

/** The commands that requests need, including those that the scripts run. */
const COMMANDS: CommandName[] = [
  'GET',
  'GETRANGE',
  'EXISTS',
  'TTL',
  'SET',
  'EXPIRE',
  'DEL',
  'EVAL',
];

type Reading = [ttl: number, value: Buffer | number];

/**
 * The Redis keys of CodeIgniter 3 or 4. PHP stores no time of last use, so that is worked out from
 * how much of a key's TTL has gone.
 */
export class PhpRedisStore implements PhpStore {
  readonly #connection: Connection;
  readonly #prefix: string;
  readonly #reads = new Batcher(64, (keys: string[], deadline) => this.#readBatch(keys, deadline));

  constructor(private readonly settings: Settings) {
    const { settings: connecting, prefix } = readSavePath(settings);
    this.#connection = new Connection(connecting);
    this.#prefix =
      prefix ?? `ci_session:${settings.sess_format === 'ci4' ? `${settings.cookieName}:` : ''}`;
    if (!this.#connection.isCluster) return;
    this.#connection.close();
    throw configError(
      "CodeIgniter's Redis driver knows no Cluster. Give the server that PHP uses.",
    );
  }

  async read(key: RecordKey, deadline: Deadline): Promise<ReadOutcome> {
    const [ttl, value] = await this.#reads.add(this.#redisKey(key), deadline);
    if (!Buffer.isBuffer(value)) return Number(value) ? 'locked' : 'missing';
    const fullTtl = idleLimit(this.settings);
    // A key with no TTL counts as long idle, so that the repository touches it, which gives it one.
    const idle = ttl < 0 ? fullTtl : Math.max(0, fullTtl - ttl);
    const { session_id, ip_address } = key;
    return {
      session_id,
      ip_address,
      user_agent: '',
      last_activity: unixNow() - idle,
      user_data: value.toString('latin1'),
    };
  }

  async insert(record: SessionRecord, deadline: Deadline): Promise<void> {
    const args = [this.#redisKey(record), bytesOf(record), 'EX', idleLimit(this.settings)] as const;
    await this.#connection.write((redis) => redis.set(...args, 'NX'), deadline);
  }

  replace(previous: SessionRecord, next: SessionRecord, deadline: Deadline): Promise<WriteOutcome> {
    const args = [
      this.#redisKey(previous),
      this.#redisKey(next),
      bytesOf(previous),
      bytesOf(next),
      idleLimit(this.settings),
    ];
    return this.#writeUnlessLocked(previous, (redis) => redis.eval(REPLACE, 2, ...args), deadline);
  }

  remove(key: RecordKey, deadline: Deadline): Promise<WriteOutcome> {
    return this.#writeUnlessLocked(
      key,
      (redis) => redis.eval(DELETE, 1, this.#redisKey(key)),
      deadline,
    );
  }

  async touch(key: RecordKey, deadline: Deadline): Promise<void> {
    await this.#connection.write(
      (redis) => redis.expire(this.#redisKey(key), idleLimit(this.settings)),
      deadline,
    );
  }

  async findById(session_id: string, deadline: Deadline): Promise<ReadOutcome> {
    if (!this.settings.sess_match_ip) return this.read({ session_id, ip_address: '' }, deadline);
    const found = await this.#connection.send(async (redis) => {
      for await (const keys of redis.scanStream({ match: `*:${session_id}`, count: 1000 })) {
        const key = (keys as string[]).find((key) => key.includes(this.#prefix));
        if (key) return key;
      }
    }, deadline);
    if (!found) return 'missing';
    const ip_address = found.slice(
      found.indexOf(this.#prefix) + this.#prefix.length,
      -session_id.length - 1,
    );
    return this.read({ session_id, ip_address }, deadline);
  }

  async ready(deadline: Deadline): Promise<void> {
    const key = { session_id: PROBE_ID, ip_address: '' };
    const keys = { prefix: this.#prefix, key: this.#redisKey(key) };
    await requireCommands(this.#connection, COMMANDS, keys, deadline);
    await this.read(key, deadline);
  }

  close(): Promise<void> {
    return Promise.resolve(this.#connection.close());
  }

  #redisKey({ session_id, ip_address }: RecordKey): string {
    return this.#prefix + (this.settings.sess_match_ip ? `${ip_address}:` : '') + session_id;
  }

  async #readBatch(keys: string[], deadline: Deadline): Promise<Reading[]> {
    const args = [READ, keys.length, ...keys, readLimit(this.settings.sess_max_size)];
    const all = (await this.#connection.send(
      (redis) => redis.callBuffer('eval', args),
      deadline,
    )) as unknown[];
    return keys.map((_, i) => [Number(all[2 * i]), all[2 * i + 1] as Buffer | number]);
  }

  async #writeUnlessLocked(
    key: RecordKey,
    script: (redis: Redis) => Promise<unknown>,
    deadline: Deadline,
  ): Promise<WriteOutcome> {
    const result = await this.#connection.writeOnce(this.#redisKey(key), script, deadline);
    if (result < 0) return 'locked';
    return result === 1 ? 'written' : 'unmatched';
  }
}

/** ioredis sends a string as UTF-8, and is much quicker with one than with a Buffer. */
function bytesOf({ user_data }: SessionRecord): string | Buffer {
  return /[\x80-\xff]/.test(user_data) ? Buffer.from(user_data, 'latin1') : user_data;
}
