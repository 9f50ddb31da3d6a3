import { urlEncode } from '../formats/php/url';

export interface PastedCookie {
  /** Undefined when only a value was pasted. */
  name: string | undefined;
  value: string;
}

/** The start of a header as curl -v prints it, as curl -H takes it, or by itself. */
const HEADER_NAME = /^(?:[<>]\s*|-H\s+["']?)?(?:set-)?cookie:\s*/i;

/** Every cookie that a pasted text may hold, with its value as a browser would have sent it. */
export function parsePasted(pasted: string): PastedCookie[] {
  const header = unquote(pasted).replace(HEADER_NAME, '');
  const text = unquote(header);
  const found = findDecodedCi2Cookies(text);
  for (const untrimmed of text.split(';')) {
    const part = untrimmed.trim();
    // An equals sign may end a name, or may be the padding of a value that was pasted alone.
    const equals = part.indexOf('=');
    if (equals > 0) found.push(toCookie(part.slice(0, equals).trim(), part.slice(equals + 1)));
    found.push(toCookie(undefined, part));
  }
  return found;
}

/**
 * A plain cookie of CodeIgniter 2 that was URL-decoded has semicolons and quotes of its own, so it
 * cannot be split off at a semicolon. This gives one cookie for each place where it may end.
 */
function findDecodedCi2Cookies(text: string): PastedCookie[] {
  const start = /(?:([^\s;=]+)=)?"?(?=a:\d+:\{)/.exec(text);
  if (!start) return [];
  const [beforeValue, name] = start;
  const rest = text.slice(start.index + beforeValue.length);
  const found: PastedCookie[] = [];
  for (const signature of rest.matchAll(/\}[\da-f]{32}(?:[\da-f]{8})?/g)) {
    const value = rest.slice(0, signature.index + signature[0].length);
    const bytes = Buffer.from(value).toString('latin1');
    found.push({ name, value: urlEncode(bytes) });
    // A decoder that is not PHP's leaves the + that older PHP writes for a space.
    found.push({ name, value: urlEncode(bytes.replaceAll('+', ' ')) });
  }
  return found;
}

function toCookie(name: string | undefined, pastedValue: string): PastedCookie {
  // A terminal may have wrapped the value over several lines.
  const value = pastedValue.replace(/[\s"']/g, '');
  // Base64 that was URL-decoded must be encoded again, or each + in it would be read as a space.
  const isDecodedBase64 = /^[A-Za-z\d+/=]+$/.test(value);
  return { name, value: isDecodedBase64 ? urlEncode(value) : value };
}

function unquote(text: string): string {
  const trimmed = text.trim();
  return /^(["'`“‘]).*["'`”’]$/s.test(trimmed) ? trimmed.slice(1, -1).trim() : trimmed;
}
