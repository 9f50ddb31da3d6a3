// Authenticated encryption with tweetnacl's secretbox (XSalsa20 and Poly1305). The encrypted bytes
// are a 24-byte nonce and then the "box", which is NaCl's word for a 16-byte authentication tag
// followed by the cipher text.
//
// This file calls tweetnacl's low-level functions, for which the caller supplies the buffers. The
// usual wrappers allocate outside the heap, which takes as long as the cipher itself.
import nacl from 'tweetnacl';
import { drawRandom } from '../../model/secrets';

/** Reads `length` bytes of `from` and writes as many to `to`. It returns 0 on success. */
type NaclCall = (to: Buffer, from: Buffer, length: number, nonce: Buffer, key: Buffer) => number;

/** The part of tweetnacl that its type declarations leave out. */
interface LowLevelNacl {
  lowlevel: { crypto_secretbox: NaclCall; crypto_secretbox_open: NaclCall };
}

const { crypto_secretbox, crypto_secretbox_open } = (nacl as unknown as LowLevelNacl).lowlevel;

const NONCE_LENGTH = 24;
/** The low-level functions need this many zero bytes before the plain text. */
const MESSAGE_PADDING = 32;
/** The low-level functions write, and expect, this many zero bytes before a box. */
const BOX_PADDING = 16;
/** A box's padding overlaps the end of the nonce, so that the box itself follows the nonce. */
const PADDED_BOX_START = NONCE_LENGTH - BOX_PADDING;

/** Encrypts a text under a random nonce, and returns the nonce followed by the box. */
export function encrypt(text: string, key: Buffer): Buffer {
  const message = Buffer.allocUnsafe(MESSAGE_PADDING + Buffer.byteLength(text));
  message.fill(0, 0, MESSAGE_PADDING);
  message.write(text, MESSAGE_PADDING);

  const encrypted = Buffer.allocUnsafe(PADDED_BOX_START + message.length);
  const paddedBox = encrypted.subarray(PADDED_BOX_START);
  const nonce = drawRandom(NONCE_LENGTH);
  crypto_secretbox(paddedBox, message, message.length, nonce, key);
  // The nonce is written last, because it overwrites the box's padding.
  encrypted.set(nonce);
  return encrypted;
}

/** Reverses `encrypt()`. The result is undefined if the key is wrong or the bytes were altered. */
export function decrypt(encrypted: Buffer, key: Buffer): string | undefined {
  const nonce = encrypted.subarray(0, NONCE_LENGTH);
  // The box is copied, because writing its padding in place would overwrite the nonce.
  const paddedBox = Buffer.from(encrypted.subarray(PADDED_BOX_START));
  paddedBox.fill(0, 0, BOX_PADDING);

  const message = Buffer.allocUnsafe(paddedBox.length);
  const status = crypto_secretbox_open(message, paddedBox, paddedBox.length, nonce, key);
  return status === 0 ? message.toString('utf8', MESSAGE_PADDING) : undefined;
}
