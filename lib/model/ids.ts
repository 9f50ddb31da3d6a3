import { createHmac } from 'node:crypto';
import { deriveKey, drawRandom } from './secrets';

/** All the IDs of one session start with the same digits, so a sharded store keeps it in one shard. */
export const SHARD_DIGITS = 3;

/** A search tries every key at every rotation until it would have more IDs than this at one distance. */
const MAX_BRANCHES = 64;

export function randomHex(digits: number): string {
  const bytes = drawRandom(Math.ceil(digits / 2));
  return bytes.toString('hex').slice(0, digits);
}

/**
 * A random ID. Unlike a rotated ID, it cannot be computed from the previous one. If it replaces
 * `previousId`, it stays in the same shard.
 */
export function randomId(previousId?: string): string {
  if (!previousId) return randomHex(32);
  return previousId.slice(0, SHARD_DIGITS) + randomHex(32 - SHARD_DIGITS);
}

export interface LaterId {
  id: string;
  /** How many rotations lead to this ID. */
  distance: number;
}

/**
 * The IDs that rotation gives a session. Each is a keyed hash of the one before, so all processes
 * pick the same, and nobody without `encryption_key` can predict it.
 */
export class IdChain {
  readonly #keys: Buffer[];

  constructor(secrets: readonly string[], cookieName: string) {
    this.#keys = secrets.map((secret) => deriveKey(secret, 'successor', cookieName));
  }

  /** The ID that follows `id` at a rotation. */
  nextId(id: string, key: Buffer = this.#keys[0]!): string {
    const digest = createHmac('sha256', key).update(id).digest('hex');
    return id.slice(0, SHARD_DIGITS) + digest.slice(SHARD_DIGITS, 32);
  }

  /**
   * The IDs that `id` may have rotated to, nearest first. While `encryption_key` is being changed,
   * another process may have made any of the rotations with any of the keys.
   */
  *laterIds(id: string, maxDistance: number): Generator<LaterId> {
    let level = [{ id, key: this.#keys[0]! }];
    for (let distance = 1; distance <= maxDistance; distance++) {
      const triesEveryKey = level.length * this.#keys.length <= MAX_BRANCHES;
      level = level.flatMap((earlier) => {
        const keys = triesEveryKey ? this.#keys : [earlier.key];
        return keys.map((key) => ({ id: this.nextId(earlier.id, key), key }));
      });
      for (const later of level) yield { id: later.id, distance };
    }
  }
}
