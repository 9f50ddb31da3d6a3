import { createHash } from 'node:crypto';
import { drawRandom } from '../../model/secrets';
import { BLOCK, Rijndael256 } from './rijndael';

/** CodeIgniter 2's Encrypt class on mcrypt: binary text in, base64 out. */
export class Cipher {
  readonly #rijndael: Rijndael256;
  /** Added to the IV and the cipher text, byte by byte. */
  readonly #noise: Buffer;

  constructor(secret: string) {
    const key = createHash('md5').update(secret).digest('hex');
    this.#rijndael = new Rijndael256(Buffer.from(key));
    this.#noise = Buffer.from(createHash('sha1').update(key).digest('hex'));
  }

  encrypt(text: string, iv: Buffer = drawRandom(BLOCK)): string {
    const data = Buffer.allocUnsafe(BLOCK + Math.ceil(text.length / BLOCK) * BLOCK).fill(0);
    iv.copy(data);
    data.write(text, BLOCK, 'latin1');
    this.#rijndael.encrypt(data);
    return this.#addNoise(data, 1).toString('base64');
  }

  decrypt(base64: string): string | undefined {
    const data = Buffer.from(base64, 'base64');
    if (data.length < 2 * BLOCK || data.length % BLOCK !== 0) return undefined;
    this.#rijndael.decrypt(this.#addNoise(data, -1));
    let end = data.length;
    while (end > BLOCK && data[end - 1] === 0) end--;
    return data.toString('latin1', BLOCK, end);
  }

  #addNoise(data: Buffer, sign: 1 | -1): Buffer {
    const noise = this.#noise;
    for (let i = 0; i < data.length; i++) data[i]! += sign * noise[i % 40]!;
    return data;
  }
}
