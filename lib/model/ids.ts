import { createHmac } from 'node:crypto';
import { deriveKey, drawRandom } from './secrets';

/** A session's IDs all start with the same digits, so that a sharded store can keep it in place. */
export const SHARD_DIGITS = 3;

/** Up to this many IDs at one distance, a search tries every key at every step. */
const MAX_BRANCHES = 64;

export function randomHex(digits: number): string {
  return drawRandom(Math.ceil(digits / 2))
    .toString('hex')
    .slice(0, digits);
}

/** An ID that nothing leads to, for a new session or in place of `old`. */
export function randomId(old?: string): string {
  return old ? old.slice(0, SHARD_DIGITS) + randomHex(32 - SHARD_DIGITS) : randomHex(32);
}

interface Descendant {
  id: string;
  /** How many timed changes away it is. */
  distance: number;
}

/** At a timed change the next ID is a keyed hash of the current one, so all processes agree. */
export class IdChain {
  readonly #keys: Buffer[];

  constructor(secrets: readonly string[], cookieName: string) {
    this.#keys = secrets.map((secret) => deriveKey(secret, 'successor', cookieName));
  }

  nextId(id: string, key: Buffer = this.#keys[0]!): string {
    const digest = createHmac('sha256', key).update(id).digest('hex');
    return id.slice(0, SHARD_DIGITS) + digest.slice(SHARD_DIGITS, 32);
  }

  /** The IDs that `id` may have become, nearest first. In a deploy, any key may have made a step. */
  *laterIds(id: string, maxDistance: number): Generator<Descendant> {
    let level = [{ id, key: this.#keys[0]! }];
    for (let distance = 1; distance <= maxDistance; distance++) {
      const branches = level.length * this.#keys.length <= MAX_BRANCHES;
      level = level.flatMap((from) =>
        (branches ? this.#keys : [from.key]).map((key) => ({
          id: this.nextId(from.id, key),
          key,
        })),
      );
      for (const next of level) yield { id: next.id, distance };
    }
  }
}
