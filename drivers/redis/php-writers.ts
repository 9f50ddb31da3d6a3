import type { Redis } from 'ioredis';
import { unavailableError } from '../../lib/model/errors';
import { randomHex } from '../../lib/model/ids';
import type { WriteOutcome } from '../../lib/model/php-store';
import { LOCK_LIFE } from '../../lib/model/state';
import type { Deadline } from '../../lib/model/store';
import { checkDeadline } from '../../lib/storage/store-runner';
import type { Connection } from './connection';
import { runScript, type Argument } from './scripts';
import * as lua from './php-scripts';

// The two ways to write one of PHP's records without getting in the way of PHP's lock.

/** One compare-and-set. The two keys differ when the session's ID changes. */
export interface Replacement {
  oldKey: string;
  newKey: string;
  oldValue: string | Buffer;
  newValue: string | Buffer;
  /** In seconds. */
  ttl: number;
  keepsLongerTtl: boolean;
}

/** `token` is that of a lock which the request holds already. If it has lost that, the outcome is 'locked'. */
export interface PhpWriter {
  replace(replacement: Replacement, deadline: Deadline, token?: string): Promise<WriteOutcome>;
  remove(key: string, deadline: Deadline, token?: string): Promise<WriteOutcome>;
}

/** PHP locks a session by creating this key. */
export function lockKeyOf(key: string): string {
  return `${key}:lock`;
}

/**
 * For a single server. A script is atomic, so it only has to see that the lock is free. That is
 * better than taking the lock, since CodeIgniter 3 sleeps for a second when it finds one.
 */
export class AtomicWriter implements PhpWriter {
  constructor(private readonly connection: Connection) {}

  replace(replacement: Replacement, deadline: Deadline, token = ''): Promise<WriteOutcome> {
    const { oldKey, newKey } = replacement;
    const keys = [oldKey, newKey, lockKeyOf(oldKey)];
    const values = [...valuesOf(replacement), token];
    return writeByScript(this.connection, lua.REPLACE_IF_UNLOCKED, keys, values, deadline);
  }

  remove(key: string, deadline: Deadline, token = ''): Promise<WriteOutcome> {
    const keys = [key, lockKeyOf(key)];
    return writeByScript(this.connection, lua.DELETE_IF_UNLOCKED, keys, [token], deadline);
  }
}

/** Milliseconds by which our lock outlasts the write. CodeIgniter 3 ignores one that is about to end. */
const LOCK_MARGIN = 2000;
/** CodeIgniter gives up on a lock after 30 seconds, so one that a dead process left must end sooner. */
const LONGEST_LOCK = 20_000;

/**
 * For a cluster behind one address. There a record, its lock and its next ID are in different
 * slots, and no command or script can touch two of them. So a write works as PHP's does:
 * 1. Take the lock, with a random token and a short TTL.
 * 2. Replace or delete the record, if it is as expected.
 * 3. Delete the lock, if it still has our token.
 *
 * When the ID changes, step 2 has three parts:
 * a. Store the record under the new key, with a TTL that ends before the lock does.
 * b. Delete the old key.
 * c. Give the new key its full TTL.
 *
 * What must stay true:
 * - A write counts as saved only if nobody took the lock from us meanwhile.
 * - A process that dies leaves no second copy once its lock has ended. A move could otherwise
 *   bring back a session from that copy after a logout. The price is that a death between b and c
 *   ends the session.
 */
export class LockingWriter implements PhpWriter {
  /** In milliseconds. */
  readonly #lockTtl: number;

  constructor(
    private readonly connection: Connection,
    storeTimeoutSeconds: number,
  ) {
    this.#lockTtl = Math.min(Math.ceil(storeTimeoutSeconds * 1000) + LOCK_MARGIN, LONGEST_LOCK);
  }

  replace(replacement: Replacement, deadline: Deadline, token?: string): Promise<WriteOutcome> {
    const { oldKey, newKey } = replacement;
    return this.#withLock(oldKey, token, deadline, (lockEnd) => {
      if (oldKey !== newKey) return this.#rename(replacement, lockEnd, deadline);
      const values = valuesOf(replacement);
      return writeByScript(this.connection, lua.REPLACE, [oldKey, newKey], values, deadline);
    });
  }

  remove(key: string, deadline: Deadline, token?: string): Promise<WriteOutcome> {
    return this.#withLock(key, token, deadline, async () => {
      return toOutcome(await this.connection.writeOnce(key, (redis) => redis.del(key), deadline));
    });
  }

  /** Steps 1 and 3 around `write`, which is told when the lock ends, by `performance.now()`. */
  async #withLock(
    key: string,
    heldToken: string | undefined,
    deadline: Deadline,
    write: (lockEnd: number) => Promise<WriteOutcome>,
  ): Promise<WriteOutcome> {
    const lockKey = lockKeyOf(key);
    if (heldToken) {
      const heldUntil = performance.now() + LOCK_LIFE;
      const isHeld = await renewLock(this.connection, lockKey, heldToken, deadline);
      return isHeld ? write(heldUntil) : 'locked';
    }
    const token = randomHex(32);
    const lockEnd = performance.now() + this.#lockTtl;
    const lock = (redis: Redis): Promise<unknown> =>
      runScript(redis, lua.LOCK, [lockKey], [token, this.#lockTtl]);
    const isTaken = Number(await this.connection.write(lock, deadline)) === 1;
    if (!isTaken) return 'locked';

    let outcome: WriteOutcome;
    try {
      checkDeadline(deadline);
      outcome = await write(lockEnd);
    } catch (error) {
      await this.#unlock(lockKey, token, deadline);
      throw error;
    }
    const unlocking = await this.#unlock(lockKey, token, deadline);
    if (unlocking === 'lost' && outcome === 'written') {
      throw unavailableError("lost PHP's lock during a write, which PHP may have overwritten");
    }
    return outcome;
  }

  async #unlock(
    lockKey: string,
    token: string,
    deadline: Deadline,
  ): Promise<'unlocked' | 'lost' | 'left to expire'> {
    const unlock = (redis: Redis): Promise<unknown> =>
      runScript(redis, lua.DELETE_IF_UNCHANGED, [lockKey], [token]);
    try {
      const reply = await this.connection.writeOnce(lockKey, unlock, deadline);
      return reply === 1 ? 'unlocked' : 'lost';
    } catch {
      return 'left to expire';
    }
  }

  /** Parts a to c. */
  async #rename(
    replacement: Replacement,
    lockEnd: number,
    deadline: Deadline,
  ): Promise<WriteOutcome> {
    const { connection } = this;
    const { oldKey, newKey, oldValue, newValue } = replacement;
    const compare = (redis: Redis): Promise<unknown> =>
      runScript(redis, lua.TTL_IF_UNCHANGED, [oldKey], valuesOf(replacement));
    const fullTtl = Number(await connection.send(compare, deadline));
    if (fullTtl === 0) return 'unmatched';

    checkDeadline(deadline);
    const shortTtl = Math.max(1, Math.floor(lockEnd - performance.now() - LOCK_MARGIN / 2));
    await connection.write((redis) => redis.set(newKey, newValue, 'PX', shortTtl), deadline);

    let outcome: WriteOutcome | undefined;
    try {
      checkDeadline(deadline);
      const script = lua.DELETE_IF_UNCHANGED;
      outcome = await writeByScript(connection, script, [oldKey], [oldValue], deadline);
    } finally {
      // After the deadline, the key may be another process's. Our copy then expires by itself.
      if (outcome !== 'written' && !deadline.passed) {
        await connection.write((redis) => redis.del(newKey), deadline);
      }
    }
    if (outcome !== 'written') return outcome;

    // The old key is gone, so this part is taken even if the deadline has passed.
    const keep = (redis: Redis): Promise<string | null> =>
      fullTtl === -1
        ? redis.set(newKey, newValue, 'XX')
        : redis.set(newKey, newValue, 'PX', fullTtl, 'XX');
    const reply = await connection.write(keep, deadline);
    if (reply === null) throw unavailableError("took too long to change a session's ID");
    return 'written';
  }
}

/** Gives a lock that is held for a whole request its full life again. False if it has been lost. */
export async function renewLock(
  connection: Connection,
  lockKey: string,
  token: string,
  deadline: Deadline,
): Promise<boolean> {
  const renew = (redis: Redis): Promise<unknown> =>
    runScript(redis, lua.RENEW_LOCK, [lockKey], [token, LOCK_LIFE]);
  return Number(await connection.write(renew, deadline)) === 1;
}

/** The ARGV of the scripts that write a record. */
function valuesOf({ oldValue, newValue, ttl, keepsLongerTtl }: Replacement): Argument[] {
  return [oldValue, newValue, ttl, keepsLongerTtl ? 1 : 0];
}

/** Runs a script that writes the record under the first of `keys`. */
async function writeByScript(
  connection: Connection,
  script: string,
  keys: string[],
  values: Argument[],
  deadline: Deadline,
): Promise<WriteOutcome> {
  const command = (redis: Redis): Promise<unknown> => runScript(redis, script, keys, values);
  return toOutcome(await connection.writeOnce(keys[0]!, command, deadline));
}

function toOutcome(reply: number): WriteOutcome {
  if (reply === -1) return 'locked';
  return reply === 1 ? 'written' : 'unmatched';
}
