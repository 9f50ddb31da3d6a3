// URL encoding of binary strings, as PHP does it for cookies. encodeURIComponent() and
// decodeURIComponent() would not do, because they treat the bytes as UTF-8.

const PERCENT = '%'.charCodeAt(0);
const PLUS = '+'.charCodeAt(0);
const SPACE = ' '.charCodeAt(0);
const HEX = Buffer.from('0123456789ABCDEF');
const characters = Array.from({ length: 256 }, (_, byte) => String.fromCharCode(byte));
/** For each byte, this has 1 if the byte needs no escape. */
const IS_KEPT = Uint8Array.from(characters, (character) => Number(/[\w.~-]/.test(character)));
/** For each byte, this has its value as a hex digit, or -1 if it is not one. */
const DIGITS = Int8Array.from(characters, (character) =>
  /[\da-f]/i.test(character) ? parseInt(character, 16) : -1,
);

export function urlEncode(text: string): string {
  const out = Buffer.allocUnsafe(text.length * 3);
  let length = 0;
  for (let i = 0; i < text.length; i++) {
    const byte = text.charCodeAt(i) & 255;
    if (IS_KEPT[byte]) out[length++] = byte;
    else {
      out[length++] = PERCENT;
      out[length++] = HEX[byte >> 4]!;
      out[length++] = HEX[byte & 15]!;
    }
  }
  return out.toString('latin1', 0, length);
}

export function urlDecode(value: string): string {
  const bytes = Buffer.from(value, 'latin1');
  let length = 0;
  for (let i = 0; i < bytes.length; i++) {
    let byte = bytes[i]!;
    if (byte === PLUS) byte = SPACE;
    else if (byte === PERCENT && i + 2 < bytes.length) {
      const high = DIGITS[bytes[i + 1]!]!;
      const low = DIGITS[bytes[i + 2]!]!;
      if (high >= 0 && low >= 0) {
        byte = (high << 4) | low;
        i += 2;
      }
    }
    bytes[length++] = byte;
  }
  return bytes.toString('latin1', 0, length);
}
