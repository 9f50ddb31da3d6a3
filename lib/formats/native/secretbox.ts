import nacl from 'tweetnacl';
import { drawRandom } from '../../model/secrets';

// tweetnacl's secretbox, through NaCl's original calling convention, where the caller brings the
// buffers. Its usual wrappers allocate outside the heap, which costs as much as the cipher.

type Transform = (to: Buffer, from: Buffer, length: number, nonce: Buffer, key: Buffer) => number;

const { crypto_secretbox, crypto_secretbox_open } = (
  nacl as unknown as { lowlevel: Record<'crypto_secretbox' | 'crypto_secretbox_open', Transform> }
).lowlevel;

const NONCE = 24;
/** NaCl wants this many zeros before a message, and puts half as many before a box. */
const MESSAGE_ZEROS = 32;
const BOX_ZEROS = 16;

/** A random nonce, then the box. */
export function sealBox(text: string, key: Buffer): Buffer {
  const message = Buffer.allocUnsafe(MESSAGE_ZEROS + Buffer.byteLength(text));
  message.fill(0, 0, MESSAGE_ZEROS).write(text, MESSAGE_ZEROS);
  const sealed = Buffer.allocUnsafe(NONCE - BOX_ZEROS + message.length);
  const nonce = drawRandom(NONCE);
  crypto_secretbox(sealed.subarray(NONCE - BOX_ZEROS), message, message.length, nonce, key);
  sealed.set(nonce); // Over the zeros.
  return sealed;
}

/** The text, or undefined when the key does not open the box. */
export function openBox(sealed: Buffer, key: Buffer): string | undefined {
  const box = Buffer.from(sealed.subarray(NONCE - BOX_ZEROS)).fill(0, 0, BOX_ZEROS);
  const message = Buffer.allocUnsafe(box.length);
  const isOpen =
    crypto_secretbox_open(message, box, box.length, sealed.subarray(0, NONCE), key) === 0;
  return isOpen ? message.toString('utf8', MESSAGE_ZEROS) : undefined;
}
