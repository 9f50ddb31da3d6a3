// PHP's URL encoding, which works on bytes. JavaScript's own insists on UTF-8.

const [PERCENT, PLUS, SPACE] = Buffer.from('%+ ') as unknown as [number, number, number];
const HEX = Buffer.from('0123456789ABCDEF');
const characters = Array.from({ length: 256 }, (_, byte) => String.fromCharCode(byte));
const IS_KEPT = Uint8Array.from(characters, (character) => Number(/[\w.~-]/.test(character)));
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
      const escaped = (DIGITS[bytes[i + 1]!]! << 4) | DIGITS[bytes[i + 2]!]!;
      if (escaped >= 0) {
        byte = escaped;
        i += 2;
      }
    }
    bytes[length++] = byte;
  }
  return bytes.toString('latin1', 0, length);
}
