import type { Settings } from '../../lib/config/settings';
import { SHARD_DIGITS } from '../../lib/model/ids';
import type { Deadline, SessionRecord, SessionStore } from '../../lib/model/store';
import { Connection } from './connection';

// A full Redis lets a script go on once it has deleted something. So a write that needs no more
// room, such as a logout that unsets an item, deletes first.
const REPLACE = `
if redis.call('GET', KEYS[1]) ~= ARGV[1] then return 0 end
if #ARGV[2] < #ARGV[1] + (KEYS[1] == KEYS[2] and 0 or 1) then redis.call('DEL', KEYS[1]) end
redis.call('SET', KEYS[2], ARGV[2], 'EX', ARGV[3])
if KEYS[1] ~= KEYS[2] then redis.call('DEL', KEYS[1]) end
return 1`;

/** One string for each session, which Redis itself expires. */
export class RedisStore implements SessionStore {
  readonly #connection: Connection;
  readonly #prefix: string;

  constructor(settings: Settings) {
    this.#connection = new Connection(settings);
    this.#prefix = settings.sess_table_name;
  }

  async read(ids: readonly string[], deadline: Deadline): Promise<SessionRecord | undefined> {
    const keys = ids.map((id) => this.#key(id));
    const values = await this.#connection.send((redis) => redis.mget(keys), deadline);
    const index = values.findIndex((value) => value !== null);
    return index < 0 ? undefined : fromValue(ids[index]!, values[index]!);
  }

  async insert(record: SessionRecord, ttl: number, deadline: Deadline): Promise<void> {
    const key = this.#key(record.session_id);
    await this.#connection.write((redis) => redis.set(key, toValue(record), 'EX', ttl), deadline);
  }

  async replace(
    previous: SessionRecord,
    next: SessionRecord,
    ttl: number,
    deadline: Deadline,
  ): Promise<boolean> {
    const keys = [this.#key(previous.session_id), this.#key(next.session_id)];
    const result = await this.#connection.write(
      (redis) => redis.eval(REPLACE, 2, ...keys, toValue(previous), toValue(next), ttl),
      deadline,
    );
    return Number(result) === 1;
  }

  async remove(id: string, deadline: Deadline): Promise<boolean> {
    return (
      Number(await this.#connection.write((redis) => redis.del(this.#key(id)), deadline)) === 1
    );
  }

  close(): Promise<void> {
    this.#connection.close();
    return Promise.resolve();
  }

  /** The braces put all the IDs of a session in one cluster slot, where a rename is atomic. */
  #key(id: string): string {
    return `${this.#prefix}:{${id.slice(0, SHARD_DIGITS)}}${id.slice(SHARD_DIGITS)}`;
  }
}

function toValue({ last_activity, ip_address, user_agent, user_data }: SessionRecord): string {
  return `${last_activity}\n${ip_address}\n${user_agent}\n${user_data}`;
}

function fromValue(session_id: string, value: string): SessionRecord {
  const [time, ip_address = '', user_agent = '', user_data = ''] = value.split('\n');
  const record = { session_id, ip_address, user_agent, last_activity: Number(time), user_data };
  // A value that is not ours could never be matched by a later write.
  return toValue(record) === value ? record : { ...record, user_data: '' };
}
