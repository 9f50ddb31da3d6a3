import { hkdfSync, randomFillSync } from 'node:crypto';

/** A 32-byte key for one purpose and one cookie name. */
export function deriveKey(secret: string, purpose: string, cookieName: string): Buffer {
  return Buffer.from(hkdfSync('sha256', secret, 'koa-ci-session', `${purpose} ${cookieName}`, 32));
}

// One call into the system's generator costs as much as a signature, so draw many bytes at a time.
const pool = Buffer.alloc(4096);
let used = pool.length;

/** Random bytes, valid until the next call: copy or encode them at once. */
export function drawRandom(length: number): Buffer {
  if (used + length > pool.length) {
    randomFillSync(pool);
    used = 0;
  }
  const start = used;
  used += length;
  return pool.subarray(start, used);
}
