// Signs and encrypts the text of a CodeIgniter 2 cookie, and checks a cookie that comes back. The
// layouts and the steps are at the top of format.ts. The first key writes, and every key reads.
import { createHash, createHmac, timingSafeEqual } from 'node:crypto';
import type { LegacyFormatName } from '../../config/settings';
import { Cipher } from './cipher';
import { urlDecode, urlEncode } from '../php/url';

/** The two operations that depend on one `encryption_key`. */
interface Key {
  sign(text: string): string;
  cipher: Cipher;
}

interface OpenedText {
  text: string;
  /** This is false for 2.1's encrypted cookie, which has no signature, so anyone can alter it. */
  isSigned: boolean;
}

/** Matches base64 that is long enough for an IV and one block. A hex signature may follow it. */
const ENCRYPTED = /^[A-Za-z\d+/=]{88,}$/;

/** The signature and the encryption around a CodeIgniter 2 cookie's text. */
export class LegacyEnvelope {
  readonly #keys: Key[];
  readonly #signatureLength: number;
  readonly #shouldEncrypt: boolean;
  readonly #signsCipherText: boolean;

  constructor(name: LegacyFormatName, secrets: readonly string[], shouldEncrypt: boolean) {
    const hasHmac = name === 'ci2.2';
    this.#keys = secrets.map((secret) => ({
      sign: hasHmac
        ? (text) => createHmac('sha1', secret).update(text, 'latin1').digest('hex')
        : (text) => createHash('md5').update(text, 'latin1').update(secret).digest('hex'),
      cipher: new Cipher(secret),
    }));
    this.#signatureLength = hasHmac ? 40 : 32;
    this.#shouldEncrypt = shouldEncrypt;
    this.#signsCipherText = hasHmac;
  }

  /** The cookie's value for a text. The IV is random, unless one is given to reproduce a cookie. */
  protect(text: string, iv?: Buffer): string {
    const key = this.#keys[0]!;
    const body = this.#shouldEncrypt ? key.cipher.encrypt(text, iv) : text;
    const isSigned = !this.#shouldEncrypt || this.#signsCipherText;
    const signature = isSigned ? key.sign(body) : '';
    return urlEncode(body + signature);
  }

  /** The text in a cookie's value, or the reason to reject it, as in `Format.openCookie()`. */
  open(value: string): OpenedText | 'malformed' | 'signature' {
    const decoded = urlDecode(value);
    const isEncrypted = !decoded.startsWith('a:');
    if (isEncrypted && !ENCRYPTED.test(decoded)) return 'malformed';
    if (isEncrypted && !this.#signsCipherText) return this.#openUnsigned(decoded);

    const body = decoded.slice(0, -this.#signatureLength);
    const signature = Buffer.from(decoded.slice(-this.#signatureLength), 'latin1');
    if (body === '') return 'malformed';
    const key = this.#keys.find((key) => timingSafeEqual(signature, Buffer.from(key.sign(body))));
    if (!key) return 'signature';
    const text = isEncrypted ? key.cipher.decrypt(body) : body;
    return text === undefined ? 'malformed' : { text, isSigned: true };
  }

  /** Opens 2.1's encrypted cookie. The only sign of the right key is that an array comes out. */
  #openUnsigned(base64: string): OpenedText | 'malformed' | 'signature' {
    // A site that does not encrypt its cookies must not accept one without a signature.
    if (!this.#shouldEncrypt) return 'malformed';
    for (const { cipher } of this.#keys) {
      const text = cipher.decrypt(base64);
      if (text === undefined) return 'malformed';
      if (/^a:\d+:\{/.test(text)) return { text, isSigned: false };
    }
    return 'signature';
  }
}
