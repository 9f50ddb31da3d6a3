import { createHmac, createSecretKey, timingSafeEqual, type KeyObject } from 'node:crypto';
import type { Settings } from '../../config/settings';
import { deriveKey } from '../../model/secrets';
import { openBox, sealBox } from './secretbox';

const SIGNED = 'v1s.';
const SEALED = 'v1e.';
/** HMAC-SHA-256 in base64url. */
const MAC_LENGTH = 43;
/** A nonce and a tag in base64url. */
const MIN_SEALED_LENGTH = 54;

// Each check fills both of these to the end before it compares them.
const givenMac = Buffer.alloc(MAC_LENGTH);
const rightMac = Buffer.alloc(MAC_LENGTH);

/** The cryptography of the native cookie: `v1s.<text>.<MAC>`, or `v1e.<nonce and box>`. */
export class Envelope {
  readonly #signingKeys: KeyObject[];
  readonly #sealingKeys: Buffer[];
  readonly #encrypts: boolean;

  constructor({ keys, cookieName, sess_encrypt_cookie }: Settings) {
    this.#signingKeys = keys.map((key) => createSecretKey(deriveKey(key, 'sign', cookieName)));
    this.#sealingKeys = keys.map((key) => deriveKey(key, 'seal', cookieName));
    this.#encrypts = sess_encrypt_cookie;
  }

  static isWellFormed(value: string): boolean {
    if (value.startsWith(SIGNED)) return value[value.length - MAC_LENGTH - 1] === '.';
    return Envelope.isSealed(value) && value.length > SEALED.length + MIN_SEALED_LENGTH;
  }

  static isSealed(value: string): boolean {
    return value.startsWith(SEALED);
  }

  seal(text: string): string {
    if (this.#encrypts) return SEALED + sealBox(text, this.#sealingKeys[0]!).toString('base64url');
    const signed = SIGNED + Buffer.from(text).toString('base64url');
    return `${signed}.${sign(this.#signingKeys[0]!, signed)}`;
  }

  /** The text, or undefined when no key vouches for it. Both kinds open, whatever the setting. */
  open(value: string): string | undefined {
    return Envelope.isSealed(value) ? this.#decrypt(value) : this.#verify(value);
  }

  #verify(value: string): string | undefined {
    const signed = value.slice(0, -MAC_LENGTH - 1);
    if (givenMac.write(value.slice(-MAC_LENGTH), 'latin1') < MAC_LENGTH) return undefined;
    for (const key of this.#signingKeys) {
      rightMac.write(sign(key, signed), 'latin1');
      if (timingSafeEqual(givenMac, rightMac)) {
        return Buffer.from(signed.slice(SIGNED.length), 'base64url').toString();
      }
    }
    return undefined;
  }

  #decrypt(value: string): string | undefined {
    const encoded = value.slice(SEALED.length);
    const bytes = Buffer.from(encoded, 'base64url');
    // Node's decoder skips what it does not know, so many texts would give these bytes.
    if (bytes.toString('base64url') !== encoded) return undefined;
    for (const key of this.#sealingKeys) {
      const text = openBox(bytes, key);
      if (text !== undefined) return text;
    }
    return undefined;
  }
}

function sign(key: KeyObject, text: string): string {
  return createHmac('sha256', key).update(text, 'latin1').digest('base64url');
}
