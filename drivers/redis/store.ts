import type { Settings } from '../../lib/config/settings';
import { recordFromText, recordToText } from '../../lib/formats/native/record-text';
import { SHARD_DIGITS } from '../../lib/model/ids';
import type { Deadline, SessionRecord, SessionStore } from '../../lib/model/store';
import { Batcher } from '../../lib/storage/batcher';
import { requireCommands, PROBE_ID, type CommandName } from './commands';
import { Connection } from './connection';
import { isCrossSlotError } from './replies';
import { readSavePath } from './save-path';
import { IF_UNCHANGED, runScript, SET_OR_RENAME } from './scripts';

const REPLACE = `${IF_UNCHANGED} local expiry = {'EX', ARGV[3]} ${SET_OR_RENAME}`;
/** The commands that this store needs, including those that its script runs. */
const COMMANDS: CommandName[] = ['GET', 'MGET', 'SET', 'DEL', 'EVAL'];

/** The native format in Redis. Each session is one string, which expires by its TTL. */
export class RedisStore implements SessionStore {
  readonly #connection: Connection;
  readonly #prefix: string;
  readonly #reads = new Batcher(64, (ids: string[], deadline) => this.#readBatch(ids, deadline));
  /** Whether Redis is a cluster, where one command cannot read the keys of several sessions. */
  #isSharded: boolean;

  constructor(given: Settings) {
    const { settings, prefix, otherPassword } = readSavePath(given);
    this.#connection = new Connection(settings, otherPassword);
    this.#isSharded = this.#connection.isCluster;
    this.#prefix = prefix ?? `${settings.sess_table_name}:`;
  }

  async read(ids: readonly string[], deadline: Deadline): Promise<SessionRecord | undefined> {
    try {
      if (ids.length === 1 && !this.#isSharded) return await this.#reads.add(ids[0]!, deadline);
    } catch (error) {
      if (!isCrossSlotError(error)) throw error;
      this.#isSharded = true;
    }
    const records = await this.#readBatch(ids, deadline);
    return records.find(Boolean);
  }

  async insert(record: SessionRecord, ttl: number, deadline: Deadline): Promise<void> {
    const args = [this.#redisKey(record.session_id), recordToText(record), 'EX', ttl] as const;
    await this.#connection.write((redis) => redis.set(...args, 'NX'), deadline);
  }

  async replace(
    previous: SessionRecord,
    next: SessionRecord,
    ttl: number,
    deadline: Deadline,
  ): Promise<boolean> {
    const key = this.#redisKey(previous.session_id);
    const keys = [key, this.#redisKey(next.session_id)];
    const values = [recordToText(previous), recordToText(next), ttl];
    const reply = await this.#connection.writeOnce(
      key,
      (redis) => runScript(redis, REPLACE, keys, values),
      deadline,
    );
    return reply === 1;
  }

  async remove(id: string, deadline: Deadline): Promise<boolean> {
    const key = this.#redisKey(id);
    const reply = await this.#connection.writeOnce(key, (redis) => redis.del(key), deadline);
    return reply === 1;
  }

  ready(deadline: Deadline): Promise<void> {
    const keys = { prefix: this.#prefix, key: this.#redisKey(PROBE_ID) };
    return requireCommands(this.#connection, COMMANDS, keys, deadline);
  }

  close(): Promise<void> {
    return Promise.resolve(this.#connection.close());
  }

  async #readBatch(
    ids: readonly string[],
    deadline: Deadline,
  ): Promise<(SessionRecord | undefined)[]> {
    const keys = ids.map((id) => this.#redisKey(id));
    const values = await this.#connection.send((redis) => redis.mget(keys), deadline, keys[0]);
    return values.map((value, i) => (value === null ? undefined : recordFromText(ids[i]!, value)));
  }

  /** The braces put all the IDs of a session in one cluster slot, where a rename is atomic. */
  #redisKey(id: string): string {
    return `${this.#prefix}{${id.slice(0, SHARD_DIGITS)}}${id.slice(SHARD_DIGITS)}`;
  }
}
