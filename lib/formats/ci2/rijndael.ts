// Rijndael with a 256-bit block and key, in CBC mode. CodeIgniter 2 uses this cipher through mcrypt.
// Node has only AES, which is Rijndael with a 128-bit block, so it is implemented here.
// Table look-ups leak timing to code on the same CPU. Use this for CodeIgniter 2's cookies only.

/** The size of a block in bytes. */
export const BLOCK = 32;
/** The number of 32-bit words in a block. Each word is one column of Rijndael's state. */
const WORDS = 8;
const ROUNDS = 14;

/** The tables for one direction. Encrypting and decrypting otherwise run the same code. */
interface Direction {
  /** The S-box, which gives the substitute for each byte. */
  box: Uint8Array;
  /** The S-box and the column mix in one step: 256 words for each of the four rows. */
  table: Int32Array;
  /** How many columns ahead rows 1, 2 and 3 are read. */
  shifts: readonly [number, number, number];
}

/** Multiplies two bytes in Rijndael's field, GF(2⁸). */
function multiply(a: number, b: number): number {
  let product = 0;
  while (b > 0) {
    if (b & 1) product ^= a;
    a = (a << 1) ^ (a & 0x80 ? 0x11b : 0);
    b >>= 1;
  }
  return product;
}

/**
 * Builds the S-box, which maps each byte to an affine function of its inverse in the field. The
 * powers of 3 reach every byte but 0, and the same powers of 0xf6 are their inverses.
 */
function buildBox(): Uint8Array {
  const box = new Uint8Array(256).fill(0x63);
  let x = 1;
  let inverse = 1;
  for (let i = 0; i < 255; i++) {
    const spread = inverse ^ (inverse << 1) ^ (inverse << 2) ^ (inverse << 3) ^ (inverse << 4);
    box[x] = spread ^ (spread >> 8) ^ 0x63;
    x = multiply(x, 3);
    inverse = multiply(inverse, 0xf6);
  }
  return box;
}

function buildDirection(box: Uint8Array, mix: number[], shifts: Direction['shifts']): Direction {
  const table = new Int32Array(1024);
  box.forEach((substitute, byte) => {
    let word = mix.reduce((bytes, factor) => (bytes << 8) | multiply(substitute, factor), 0);
    for (let row = 0; row < 4; row++) {
      table[row * 256 + byte] = word;
      word = (word >>> 8) | (word << 24);
    }
  });
  return { box, table, shifts };
}

const BOX = buildBox();
const INVERSE_BOX = BOX.map((_, byte) => BOX.indexOf(byte));
const FORWARD = buildDirection(BOX, [2, 1, 1, 3], [1, 3, 4]);
const BACKWARD = buildDirection(INVERSE_BOX, [14, 9, 13, 11], [7, 5, 4]);

/** Builds a column from row 0 of `a`, row 1 of `b` and so on, then substitutes and mixes it. */
function mixed(table: Int32Array, a: number, b: number, c: number, d: number): number {
  const top = table[a >>> 24]! ^ table[256 + ((b >>> 16) & 255)]!;
  return top ^ table[512 + ((c >>> 8) & 255)]! ^ table[768 + (d & 255)]!;
}

/** Builds the same column as `mixed()` but does not mix it, as the last round requires. */
function substituted(box: Uint8Array, a: number, b: number, c: number, d: number): number {
  const top = (box[a >>> 24]! << 24) | (box[(b >>> 16) & 255]! << 16);
  return top | (box[(c >>> 8) & 255]! << 8) | box[d & 255]!;
}

const scratch = new Int32Array(WORDS);

/** Transforms one block in place. */
function transform(block: Int32Array, keys: Int32Array, { box, table, shifts }: Direction): void {
  const [one, two, three] = shifts;
  let from = block;
  let to: Int32Array = scratch;
  for (let i = 0; i < WORDS; i++) from[i]! ^= keys[i]!;
  // The number of rounds is even, so the last one writes into `block`.
  for (let round = 1; round <= ROUNDS; round++) {
    for (let i = 0; i < WORDS; i++) {
      const a = from[i]!;
      const b = from[(i + one) & 7]!;
      const c = from[(i + two) & 7]!;
      const d = from[(i + three) & 7]!;
      const column = round < ROUNDS ? mixed(table, a, b, c, d) : substituted(box, a, b, c, d);
      to[i] = column ^ keys[round * WORDS + i]!;
    }
    const written = to;
    to = from;
    from = written;
  }
}

export class Rijndael256 {
  readonly #forwardKeys = new Int32Array(WORDS * (ROUNDS + 1));
  readonly #backwardKeys: Int32Array;

  constructor(key: Buffer) {
    const keys = this.#forwardKeys;
    const substitute = (word: number): number => substituted(BOX, word, word, word, word);
    for (let i = 0; i < WORDS; i++) keys[i] = key.readInt32BE(i * 4);
    let roundConstant = 1;
    for (let i = WORDS; i < keys.length; i++) {
      let word = keys[i - 1]!;
      if (i % WORDS === 0) {
        word = substitute((word << 8) | (word >>> 24)) ^ (roundConstant << 24);
        roundConstant = multiply(roundConstant, 2);
      } else if (i % WORDS === 4) {
        word = substitute(word);
      }
      keys[i] = keys[i - WORDS]! ^ word;
    }
    // Decryption takes the rounds in reverse, with the inner round keys unmixed.
    this.#backwardKeys = keys.map((_, i) => {
      const round = Math.floor(i / WORDS);
      const word = keys[(ROUNDS - round) * WORDS + (i % WORDS)]!;
      const boxed = substitute(word);
      return round % ROUNDS === 0 ? word : mixed(BACKWARD.table, boxed, boxed, boxed, boxed);
    });
  }

  /** Encrypts `data` in place. It must hold the IV, followed by whole blocks. */
  encrypt(data: Buffer): void {
    const block = new Int32Array(WORDS);
    for (let i = 0; i < WORDS; i++) block[i] = data.readInt32BE(i * 4);
    for (let at = BLOCK; at < data.length; at += BLOCK) {
      for (let i = 0; i < WORDS; i++) block[i]! ^= data.readInt32BE(at + i * 4);
      transform(block, this.#forwardKeys, FORWARD);
      for (let i = 0; i < WORDS; i++) data.writeInt32BE(block[i]!, at + i * 4);
    }
  }

  /** Decrypts `data` in place. It starts at the end, as each block needs the cipher text before it. */
  decrypt(data: Buffer): void {
    const block = new Int32Array(WORDS);
    for (let at = data.length - BLOCK; at >= BLOCK; at -= BLOCK) {
      for (let i = 0; i < WORDS; i++) block[i] = data.readInt32BE(at + i * 4);
      transform(block, this.#backwardKeys, BACKWARD);
      for (let i = 0; i < WORDS; i++) {
        data.writeInt32BE(block[i]! ^ data.readInt32BE(at - BLOCK + i * 4), at + i * 4);
      }
    }
  }
}
