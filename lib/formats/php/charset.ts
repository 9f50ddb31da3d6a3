import { configError } from '../../model/errors';

const NOT_ASCII = /[\u0080-\uffff]/;

/**
 * Converts between JavaScript text and bytes in the PHP site's character set. The bytes are a
 * binary string, with one character for each byte.
 */
export interface Charset {
  readonly name: string;
  readonly encode: (text: string) => string;
  readonly decode: (bytes: string) => string;
}

/** Throws a config error if the character set is unknown, or encodes ASCII differently. */
export function getCharset(name: string): Charset {
  let toBytes = (text: string): Buffer => Buffer.from(text);
  let recordToText = (bytes: Buffer): string => bytes.toString();
  if (!/^utf-?8$/i.test(name)) {
    const iconv = require('iconv-lite') as typeof import('iconv-lite');
    const asciiSample = 'a:"+&';
    const isUsable =
      iconv.encodingExists(name) &&
      iconv.encode(asciiSample, name).toString('latin1') === asciiSample;
    if (!isUsable) {
      throw configError(
        `charset "${name}" is unknown, or does not extend ASCII. Copy it from PHP's config.php.`,
      );
    }
    toBytes = (text) => iconv.encode(text, name);
    recordToText = (bytes) => iconv.decode(bytes, name, { stripBOM: false });
  }
  return {
    name,
    encode: (text) => (NOT_ASCII.test(text) ? toBytes(text).toString('latin1') : text),
    decode: (bytes) => (NOT_ASCII.test(bytes) ? recordToText(Buffer.from(bytes, 'latin1')) : bytes),
  };
}
