import { createHash, createHmac, timingSafeEqual } from 'node:crypto';
import type { LegacyFormatName } from '../../config/settings';
import { Cipher } from './cipher';
import { urlDecode, urlEncode } from '../php/url';

interface Key {
  mac(text: string): string;
  cipher: Cipher;
}

interface Unsealed {
  text: string;
  /** False for 2.1's encrypted cookie, which anyone can alter. */
  isSigned: boolean;
}

/** The MAC and the encryption around CodeIgniter's serialized array. */
export class LegacyEnvelope {
  readonly #keys: Key[];
  readonly #macLength: number;
  readonly #encrypts: boolean;
  readonly #signsCipherText: boolean;

  constructor(name: LegacyFormatName, secrets: readonly string[], encrypts: boolean) {
    const hasHmac = name === 'ci2.2';
    this.#keys = secrets.map((secret) => ({
      mac: hasHmac
        ? (text) => createHmac('sha1', secret).update(text, 'latin1').digest('hex')
        : (text) => createHash('md5').update(text, 'latin1').update(secret).digest('hex'),
      cipher: new Cipher(secret),
    }));
    this.#macLength = hasHmac ? 40 : 32;
    this.#encrypts = encrypts;
    this.#signsCipherText = hasHmac;
  }

  seal(text: string, iv?: Buffer): string {
    const key = this.#keys[0]!;
    const body = this.#encrypts ? key.cipher.encrypt(text, iv) : text;
    return urlEncode(this.#encrypts && !this.#signsCipherText ? body : body + key.mac(body));
  }

  open(value: string): Unsealed | 'malformed' | 'signature' {
    const decoded = urlDecode(value);
    const isPlain = decoded.startsWith('a:');
    if (!isPlain && !/^[A-Za-z\d+/=]{88,}$/.test(decoded)) return 'malformed';
    if (!isPlain && !this.#signsCipherText) return this.#openUnsigned(decoded);

    const body = decoded.slice(0, -this.#macLength);
    const given = Buffer.from(decoded.slice(-this.#macLength), 'latin1');
    if (body === '') return 'malformed';
    const key = this.#keys.find((key) => timingSafeEqual(given, Buffer.from(key.mac(body))));
    if (!key) return 'signature';
    const text = isPlain ? body : key.cipher.decrypt(body);
    return text === undefined ? 'malformed' : { text, isSigned: true };
  }

  #openUnsigned(base64: string): Unsealed | 'malformed' | 'signature' {
    if (!this.#encrypts) return 'malformed';
    for (const { cipher } of this.#keys) {
      const text = cipher.decrypt(base64);
      if (text === undefined) return 'malformed';
      if (/^a:\d+:\{/.test(text)) return { text, isSigned: false };
    }
    return 'signature';
  }
}
