// Signs or encrypts the text of a native cookie, and checks a cookie that comes back. The layout of
// the two kinds of cookie is at the top of format.ts.
//
// What must stay true:
// - `open()` returns a text only after a key has authenticated it. Both kinds detect tampering.
// - Signatures are compared in constant time.
// - The first key writes and every key reads, so a site can replace its key and keep its sessions.
// - Signing and encryption use different keys. Both are derived from `encryption_key` and the
//   cookie's name, so a value is not valid under another cookie's name.
import { createHmac, createSecretKey, timingSafeEqual, type KeyObject } from 'node:crypto';
import type { Settings } from '../../config/settings';
import { deriveKey } from '../../model/secrets';

const SIGNED_PREFIX = 'v1s.';
const ENCRYPTED_PREFIX = 'v1e.';
/** The length of an HMAC-SHA-256 in base64url. */
const SIGNATURE_LENGTH = 43;
/** The length in base64url of the nonce and the authentication tag, with no text. */
const ENCRYPTION_OVERHEAD = 54;

// These buffers are reused to save two allocations for each request. A check overwrites all of
// both before it compares them, so nothing of an earlier cookie can count.
const givenSignature = Buffer.alloc(SIGNATURE_LENGTH);
const expectedSignature = Buffer.alloc(SIGNATURE_LENGTH);

/** The signature or the encryption around a native cookie's text. */
export class Envelope {
  readonly #signingKeys: KeyObject[];
  readonly #encryptionKeys: Buffer[];
  readonly #shouldEncrypt: boolean;

  constructor({ keys, cookieName, sess_encrypt_cookie }: Settings) {
    // The labels 'sign' and 'seal' go into the keys. With other labels no existing cookie opens.
    this.#signingKeys = keys.map((key) => createSecretKey(deriveKey(key, 'sign', cookieName)));
    this.#encryptionKeys = keys.map((key) => deriveKey(key, 'seal', cookieName));
    this.#shouldEncrypt = sess_encrypt_cookie;
  }

  /** Whether a value has the layout of a signed or an encrypted cookie. It may still be forged. */
  static isWellFormed(value: string): boolean {
    if (value.startsWith(SIGNED_PREFIX)) {
      const dotPosition = value.length - SIGNATURE_LENGTH - 1;
      return value[dotPosition] === '.';
    }
    return (
      Envelope.isEncrypted(value) && value.length > ENCRYPTED_PREFIX.length + ENCRYPTION_OVERHEAD
    );
  }

  /** Whether a value has the prefix of an encrypted cookie. */
  static isEncrypted(value: string): boolean {
    return value.startsWith(ENCRYPTED_PREFIX);
  }

  /** The cookie's value for a text: encrypted under `sess_encrypt_cookie`, and otherwise signed. */
  protect(text: string): string {
    return this.#shouldEncrypt ? this.#encrypt(text) : this.#sign(text);
  }

  /**
   * The text of a well-formed value, or undefined if no key authenticates it. Both kinds of cookie
   * always open, so that turning `sess_encrypt_cookie` on or off signs nobody out.
   */
  open(value: string): string | undefined {
    return Envelope.isEncrypted(value) ? this.#decrypt(value) : this.#verify(value);
  }

  #sign(text: string): string {
    const signedPart = SIGNED_PREFIX + Buffer.from(text).toString('base64url');
    const signature = computeSignature(this.#signingKeys[0]!, signedPart);
    return `${signedPart}.${signature}`;
  }

  #verify(value: string): string | undefined {
    const signedPart = value.slice(0, -SIGNATURE_LENGTH - 1);
    const signature = value.slice(-SIGNATURE_LENGTH);
    const bytesWritten = givenSignature.write(signature, 'latin1');
    if (bytesWritten < SIGNATURE_LENGTH) return undefined;

    for (const key of this.#signingKeys) {
      expectedSignature.write(computeSignature(key, signedPart), 'latin1');
      if (timingSafeEqual(givenSignature, expectedSignature)) {
        const encodedText = signedPart.slice(SIGNED_PREFIX.length);
        return Buffer.from(encodedText, 'base64url').toString();
      }
    }
    return undefined;
  }

  #encrypt(text: string): string {
    const encrypted = loadSecretbox().encrypt(text, this.#encryptionKeys[0]!);
    return ENCRYPTED_PREFIX + encrypted.toString('base64url');
  }

  #decrypt(value: string): string | undefined {
    const encoded = value.slice(ENCRYPTED_PREFIX.length);
    const encrypted = Buffer.from(encoded, 'base64url');
    // Node's decoder skips invalid characters, so an altered value could decode to the same bytes.
    // Only the exact encoding is accepted.
    if (encrypted.toString('base64url') !== encoded) return undefined;

    for (const key of this.#encryptionKeys) {
      const text = loadSecretbox().decrypt(encrypted, key);
      if (text !== undefined) return text;
    }
    return undefined;
  }
}

function computeSignature(key: KeyObject, signedPart: string): string {
  return createHmac('sha256', key).update(signedPart, 'latin1').digest('base64url');
}

let secretbox: typeof import('./secretbox') | undefined;

/** An app whose cookies are only signed never needs tweetnacl. */
function loadSecretbox(): typeof import('./secretbox') {
  secretbox ??= require('./secretbox') as typeof import('./secretbox');
  return secretbox;
}
