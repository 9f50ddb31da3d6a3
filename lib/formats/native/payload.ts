// Writes and parses the text inside a native cookie. The text has one field on each line:
//
//   session_id
//   ip_address      and after spaces, if there are any: the scope tag, and the two numbers of a lifetime
//   user_agent
//   last_activity
//
// With the cookie driver, the session's contents follow:
//
//   created
//   tempdata        as JSON, or an empty line
//   key             these two lines are repeated for each item
//   value           as JSON
//
// Because each value has its own line, a request parses only the items that it reads, and
// serializes only those that it sets.
import { createHash } from 'node:crypto';
import type { Settings } from '../../config/settings';
import { emptyContents, keepsEmptyTemp, unexpiredTempItems } from '../../model/state';
import type { BuiltIns, Contents, Lifetime, TempItem } from '../../model/state';
import { EncodedValue, type Json } from '../../model/values';
import type { OpenedCookie } from '../format';

/** An item's value as the cookie had it. It is parsed only when the app reads the item. */
class UnparsedJson extends EncodedValue {
  constructor(readonly text: string) {
    super();
  }

  toJSON(): Json {
    return JSON.parse(this.text) as Json;
  }
}

/** The four lines that every cookie starts with. */
export function writeBuiltIns(
  builtIns: BuiltIns,
  tag: string | undefined,
  lifetime: Lifetime | undefined,
): string {
  const { session_id, ip_address, user_agent, last_activity } = builtIns;
  let addressLine = ip_address;
  if (tag || lifetime) addressLine += ` ${tag ?? ''}`;
  if (lifetime) addressLine += ` ${lifetime.seconds} ${lifetime.setAt}`;
  return `${session_id}\n${escapeLine(addressLine)}\n${escapeLine(user_agent)}\n${last_activity}`;
}

/** The lines that the cookie driver adds after the built-in items. Each starts with a line feed. */
export function writeContents(contents: Contents): string {
  const temp = unexpiredTempItems(contents);
  const hasTemp = temp.length > 0 || keepsEmptyTemp(contents);
  const tempLine = hasTemp ? JSON.stringify(temp) : '';
  let text = `\n${contents.created}\n${tempLine}`;
  for (const [key, value] of contents.items) {
    const json = value instanceof UnparsedJson ? value.text : JSON.stringify(value);
    text += `\n${escapeLine(key)}\n${json}`;
  }
  return text;
}

/**
 * A short hash of the cookie's scope (its domain, path and partitioning), or undefined if none is
 * needed. Browsers do not send the scope back, so this tells two cookies of the same name apart.
 */
export function scopeTag({ scopeToTag }: Settings): string | undefined {
  return scopeToTag && createHash('sha256').update(scopeToTag).digest('base64url').slice(0, 5);
}

/** Parses a cookie's text. It validates nothing, so the text must come from `Envelope.open()`. */
export function readPayload(text: string): OpenedCookie {
  // The lines are read one by one, because split() would double the time that this function takes.
  let position = 0;
  /** Returns the next line, or an empty string after the last one. */
  const nextLine = (): string => {
    const lineFeed = text.indexOf('\n', position);
    const end = lineFeed < 0 ? text.length : lineFeed;
    const line = text.slice(position, end);
    position = end + 1;
    return line;
  };

  const session_id = nextLine();
  const { ip_address, tag, lifetime } = readAddressLine(unescapeLine(nextLine()));
  const user_agent = unescapeLine(nextLine());
  const last_activity = Number(nextLine());
  const builtIns = { session_id, ip_address, user_agent, last_activity };

  // A cookie that only names a record ends here, and gets empty contents.
  const holdsItems = position < text.length;
  const created = Number(nextLine()) || last_activity;
  const contents = emptyContents(created);
  contents.lifetime = lifetime;
  const tempLine = nextLine();
  if (tempLine) contents.temp = new Map(JSON.parse(tempLine) as [string, TempItem][]);
  while (position < text.length) {
    const key = unescapeLine(nextLine());
    const value = new UnparsedJson(nextLine());
    contents.items.set(key, value);
  }
  return { builtIns, contents, text, holdsItems, scopeTag: tag };
}

function readAddressLine(line: string): { ip_address: string; tag?: string; lifetime?: Lifetime } {
  if (!line.includes(' ')) return { ip_address: line };
  const [ip_address = '', tag, seconds, setAt] = line.split(' ');
  const lifetime = seconds ? { seconds: Number(seconds), setAt: Number(setAt) } : undefined;
  return { ip_address, tag: tag || undefined, lifetime };
}

/**
 * Quotes a field as JSON if it has a line feed, or a surrogate, which UTF-8 loses when it is
 * unpaired. A field that starts with a quote is quoted too, since that is how a reader can tell.
 */
function escapeLine(text: string): string {
  return /^"|[\n\ud800-\udfff]/.test(text) ? JSON.stringify(text) : text;
}

function unescapeLine(line: string): string {
  return line.startsWith('"') ? (JSON.parse(line) as string) : line;
}
