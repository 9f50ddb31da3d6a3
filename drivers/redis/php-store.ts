import type { Redis } from 'ioredis';
import type { Settings } from '../../lib/config/settings';
import { configError } from '../../lib/model/errors';
import { phpRecordTtl } from '../../lib/model/expiry';
import { randomHex } from '../../lib/model/ids';
import type {
  HeldPhpLock,
  PhpStore,
  ReadOutcome,
  RecordKey,
  WriteOutcome,
} from '../../lib/model/php-store';
import { LOCK_LIFE, unixNow } from '../../lib/model/state';
import { readLimit, type Deadline, type SessionRecord } from '../../lib/model/store';
import { Batcher } from '../../lib/storage/batcher';
import { PROBE_ID, requireCommands, type CommandName } from './commands';
import { Connection } from './connection';
import { DELETE_IF_UNCHANGED, EXTEND, LOCK, LOCK_AND_READ, READ } from './php-scripts';
import { AtomicWriter, LockingWriter, lockKeyOf, renewLock, type PhpWriter } from './php-writers';
import { isCrossSlotError } from './replies';
import { readSavePath } from './save-path';
import { runScript } from './scripts';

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

// What TTL gives in place of a number of seconds.
const NO_TTL = -1;
const NO_KEY = -2;

interface Entry {
  ttl: number;
  value: Buffer;
}

/**
 * The Redis keys of CodeIgniter 3 or 4. PHP stores no time of last use, so that is worked out from
 * how much of a key's TTL has gone.
 */
export class PhpRedisStore implements PhpStore {
  readonly #connection: Connection;
  readonly #prefix: string;
  readonly #atomicWriter: PhpWriter;
  readonly #lockingWriter: PhpWriter;
  /** Whether Redis has turned out to be a cluster behind one address. */
  #isSharded = false;
  readonly #reads = new Batcher(64, (keys: string[], deadline) => this.#readBatch(keys, deadline));

  constructor(private readonly settings: Settings) {
    const { settings: connecting, prefix, otherPassword } = readSavePath(settings);
    this.#connection = new Connection(connecting, otherPassword);
    this.#atomicWriter = new AtomicWriter(this.#connection);
    this.#lockingWriter = new LockingWriter(this.#connection, settings.sess_store_timeout);
    this.#prefix =
      prefix ?? `ci_session:${settings.sess_format === 'ci4' ? `${settings.cookieName}:` : ''}`;
    if (!this.#connection.isCluster) return;
    this.#connection.close();
    throw configError(
      "CodeIgniter's Redis driver knows no Cluster. Give the server that PHP uses.",
    );
  }

  async read(key: RecordKey, deadline: Deadline): Promise<ReadOutcome> {
    const redisKey = this.#redisKey(key);
    let entry = await this.#readEntry(redisKey, deadline);
    if (entry.ttl === NO_KEY) {
      if (await this.#isLocked(redisKey, deadline)) return 'locked';
      // PHP may have stored the record, and freed its lock, between those two commands.
      entry = await this.#readEntry(redisKey, deadline);
      if (entry.ttl === NO_KEY) return 'missing';
    }
    return this.#toRecord(key, entry);
  }

  async insert(record: SessionRecord, deadline: Deadline): Promise<void> {
    const args = [
      this.#redisKey(record),
      bytesOf(record),
      'EX',
      phpRecordTtl(this.settings),
    ] as const;
    await this.#connection.write((redis) => redis.set(...args, 'NX'), deadline);
  }

  /** `token` is for `lock()`. */
  replace(
    previous: SessionRecord,
    next: SessionRecord,
    deadline: Deadline,
    token?: string,
  ): Promise<WriteOutcome> {
    const replacement = {
      oldKey: this.#redisKey(previous),
      newKey: this.#redisKey(next),
      oldValue: bytesOf(previous),
      newValue: bytesOf(next),
      ttl: phpRecordTtl(this.settings),
      keepsLongerTtl: this.settings.leavesExpiryToPhp,
    };
    return this.#write((writer) => writer.replace(replacement, deadline, token));
  }

  remove(key: RecordKey, deadline: Deadline, token?: string): Promise<WriteOutcome> {
    return this.#write((writer) => writer.remove(this.#redisKey(key), deadline, token));
  }

  /** The lock is PHP's key with a random token in it, and expires unless it is renewed. */
  async lock(key: RecordKey, deadline: Deadline): Promise<HeldPhpLock | 'missing' | 'locked'> {
    const redisKey = this.#redisKey(key);
    const lockKey = lockKeyOf(redisKey);
    const token = randomHex(32);
    const unlock = (redis: Redis): Promise<unknown> =>
      runScript(redis, DELETE_IF_UNCHANGED, [lockKey], [token]);
    const release = (later: Deadline): Promise<unknown> => this.#connection.write(unlock, later);

    const entry = await this.#lockAndRead(redisKey, token, deadline);
    if (entry === 'locked') return entry;
    if (entry.ttl === NO_KEY) return release(deadline).then(() => 'missing');
    return {
      record: this.#toRecord(key, entry),
      read: async (_, later) => {
        const current = await this.#readEntry(redisKey, later);
        return current.ttl === NO_KEY ? 'missing' : this.#toRecord(key, current);
      },
      replace: (previous, next, later) => this.replace(previous, next, later, token),
      remove: (_, later) => this.remove(key, later, token),
      renew: (later) => renewLock(this.#connection, lockKey, token, later),
      release,
    };
  }

  async touch(key: RecordKey, deadline: Deadline): Promise<void> {
    const redisKey = this.#redisKey(key);
    const ttl = phpRecordTtl(this.settings);
    if (this.settings.leavesExpiryToPhp) {
      await this.#connection.write(
        (redis) => runScript(redis, EXTEND, [redisKey], [ttl]),
        deadline,
      );
    } else {
      await this.#connection.write((redis) => redis.expire(redisKey, ttl), deadline);
    }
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

  #toRecord({ session_id, ip_address }: RecordKey, { ttl, value }: Entry): SessionRecord {
    const last_activity = unixNow() - this.#idleTime(ttl);
    const user_data = value.toString('latin1');
    return { session_id, ip_address, user_agent: '', last_activity, user_data };
  }

  /** On a single server this is one command. */
  async #lockAndRead(
    redisKey: string,
    token: string,
    deadline: Deadline,
  ): Promise<Entry | 'locked'> {
    const keys = [lockKeyOf(redisKey), redisKey];
    const values = [token, LOCK_LIFE, readLimit(this.settings.sess_max_size)];
    const run = (script: string, ownKeys: string[]): Promise<unknown> =>
      this.#connection.write((redis) => runScript(redis, script, ownKeys, values), deadline);
    try {
      if (!this.#isSharded) {
        const reply = await run(LOCK_AND_READ, keys);
        return Array.isArray(reply)
          ? { ttl: Number(reply[0]), value: reply[1] as Buffer }
          : 'locked';
      }
    } catch (error) {
      if (!isCrossSlotError(error)) throw error;
      this.#isSharded = true;
    }
    const isTaken = Number(await run(LOCK, keys.slice(0, 1))) === 1;
    return isTaken ? this.#readEntry(redisKey, deadline) : 'locked';
  }

  #idleTime(ttl: number): number {
    const fullTtl = phpRecordTtl(this.settings);
    if (ttl !== NO_TTL) return Math.max(0, fullTtl - ttl);
    // Counting the key as long idle makes the repository touch it, which gives it a TTL.
    return this.settings.leavesExpiryToPhp ? 0 : fullTtl;
  }

  async #isLocked(redisKey: string, deadline: Deadline): Promise<boolean> {
    const count = await this.#connection.send(
      (redis) => redis.exists(lockKeyOf(redisKey)),
      deadline,
    );
    return Number(count) === 1;
  }

  /** On a single server, the reads of parallel requests go in one command. */
  async #readEntry(redisKey: string, deadline: Deadline): Promise<Entry> {
    try {
      if (!this.#isSharded) return await this.#reads.add(redisKey, deadline);
    } catch (error) {
      if (!isCrossSlotError(error)) throw error;
      this.#isSharded = true;
    }
    const [entry] = await this.#readBatch([redisKey], deadline);
    return entry!;
  }

  async #readBatch(keys: string[], deadline: Deadline): Promise<Entry[]> {
    const limit = readLimit(this.settings.sess_max_size);
    const reply = await this.#connection.send(
      (redis) => runScript(redis, READ, keys, [limit]),
      deadline,
    );
    const all = reply as unknown[];
    return keys.map((_, i) => ({ ttl: Number(all[2 * i]), value: all[2 * i + 1] as Buffer }));
  }

  async #write(work: (writer: PhpWriter) => Promise<WriteOutcome>): Promise<WriteOutcome> {
    try {
      if (!this.#isSharded) return await work(this.#atomicWriter);
    } catch (error) {
      if (!isCrossSlotError(error)) throw error;
      this.#isSharded = true;
    }
    return work(this.#lockingWriter);
  }
}

/** ioredis sends a string as UTF-8, and is much quicker with one than with a Buffer. */
function bytesOf({ user_data }: SessionRecord): string | Buffer {
  return /[\x80-\xff]/.test(user_data) ? Buffer.from(user_data, 'latin1') : user_data;
}
