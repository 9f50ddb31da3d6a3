import { createHash } from 'node:crypto';
import { drawRandom } from '../../model/secrets';
import { BLOCK, Rijndael256 } from './rijndael';

/** The length of a SHA-1 hash in hex. */
const NOISE_LENGTH = 40;

/**
 * Encrypts as CodeIgniter 2's Encrypt class does with mcrypt. The result is the base64 of the IV and
 * the cipher text. The plain text is a binary string, with one character for each byte.
 */
export class Cipher {
  readonly #rijndael: Rijndael256;
  /** CodeIgniter's "cipher noise": a hash of the key, which it adds to the result byte by byte. */
  readonly #noise: Buffer;

  constructor(secret: string) {
    const key = createHash('md5').update(secret).digest('hex');
    this.#rijndael = new Rijndael256(Buffer.from(key));
    this.#noise = Buffer.from(createHash('sha1').update(key).digest('hex'));
  }

  encrypt(text: string, iv: Buffer = drawRandom(BLOCK)): string {
    // mcrypt pads the text with zero bytes to a whole number of blocks.
    const paddedLength = Math.ceil(text.length / BLOCK) * BLOCK;
    const data = Buffer.allocUnsafe(BLOCK + paddedLength).fill(0);
    iv.copy(data);
    data.write(text, BLOCK, 'latin1');
    this.#rijndael.encrypt(data);
    this.#addNoise(data);
    return data.toString('base64');
  }

  /** Returns undefined if the length is impossible. A wrong key is not detected, and gives garbage. */
  decrypt(base64: string): string | undefined {
    const data = Buffer.from(base64, 'base64');
    if (data.length < 2 * BLOCK || data.length % BLOCK !== 0) return undefined;
    this.#removeNoise(data);
    this.#rijndael.decrypt(data);
    let end = data.length;
    while (end > BLOCK && data[end - 1] === 0) end--;
    return data.toString('latin1', BLOCK, end);
  }

  #addNoise(data: Buffer): void {
    const noise = this.#noise;
    for (let i = 0; i < data.length; i++) data[i]! += noise[i % NOISE_LENGTH]!;
  }

  #removeNoise(data: Buffer): void {
    const noise = this.#noise;
    for (let i = 0; i < data.length; i++) data[i]! -= noise[i % NOISE_LENGTH]!;
  }
}
