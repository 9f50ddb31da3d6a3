import { urlEncode } from '../formats/php/url';

export interface PastedCookie {
  /** Undefined when only a value was pasted. */
  name: string | undefined;
  value: string;
}

/** Every cookie that a pasted text may hold, as a browser would have sent it. */
export function parsePasted(pasted: string): PastedCookie[] {
  const header = unquote(pasted).replace(/^(?:[<>]\s*|-H\s+["']?)?(?:set-)?cookie:\s*/i, '');
  const text = unquote(header);
  const found: PastedCookie[] = [];

  // A plain CodeIgniter cookie that was URL-decoded has semicolons and quotes of its own.
  const start = /(?:([^\s;=]+)=)?"?(?=a:\d+:\{)/.exec(text);
  if (start) {
    const rest = text.slice(start.index + start[0].length);
    for (const end of rest.matchAll(/\}[\da-f]{32}(?:[\da-f]{8})?/g)) {
      const bytes = Buffer.from(rest.slice(0, end.index + end[0].length)).toString('latin1');
      found.push({ name: start[1], value: urlEncode(bytes) });
      // A decoder that is not PHP's leaves the + that older PHP writes for a space.
      found.push({ name: start[1], value: urlEncode(bytes.replaceAll('+', ' ')) });
    }
  }

  for (const part of text.split(';').map((part) => part.trim())) {
    const equals = part.indexOf('=');
    if (equals > 0) found.push(toCookie(part.slice(0, equals).trim(), part.slice(equals + 1)));
    found.push(toCookie(undefined, part));
  }
  return found;
}

/** A terminal may have wrapped the value, and in decoded base64 a + is itself. */
function toCookie(name: string | undefined, given: string): PastedCookie {
  const value = given.replace(/[\s"']/g, '');
  return { name, value: /^[A-Za-z\d+/=]+$/.test(value) ? urlEncode(value) : value };
}

function unquote(text: string): string {
  const trimmed = text.trim();
  return /^(["'`“‘]).*["'`”’]$/s.test(trimmed) ? trimmed.slice(1, -1).trim() : trimmed;
}
