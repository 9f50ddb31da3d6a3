import { createHash } from 'node:crypto';
import type { Settings } from '../../config/settings';
import { emptyContents, keepsEmptyTemp, liveTempItems } from '../../model/state';
import type { SessionState, TempItem } from '../../model/state';
import { EncodedValue, type Json } from '../../model/values';
import type { OpenedCookie } from '../format';

// The text inside a native cookie, one field to a line: the four built-in items and then, with the
// cookie driver, the time of creation, the tempdata, and a key and a JSON value for each item.
// A request therefore parses only the items that it reads, and serializes only those that it sets.

class JsonText extends EncodedValue {
  constructor(readonly text: string) {
    super();
  }

  toJSON(): Json {
    return JSON.parse(this.text) as Json;
  }
}

export function writePayload(
  { builtIns, contents }: SessionState,
  withContents: boolean,
  tag: string | undefined,
): string {
  const { session_id, ip_address, user_agent, last_activity } = builtIns;
  let text = `${session_id}\n${toLine(tag ? `${ip_address} ${tag}` : ip_address)}\n${toLine(user_agent)}\n${last_activity}`;
  if (!withContents) return text;
  const temp = liveTempItems(contents);
  const hasTemp = temp.length > 0 || keepsEmptyTemp(contents);
  text += `\n${contents.created}\n${hasTemp ? JSON.stringify(temp) : ''}`;
  for (const [key, value] of contents.items) {
    text += `\n${toLine(key)}\n${value instanceof JsonText ? value.text : JSON.stringify(value)}`;
  }
  return text;
}

/** A few characters that stand for the domain and path under which a cookie was set. */
export function scopeTag({ scopeToTag }: Settings): string | undefined {
  return scopeToTag && createHash('sha256').update(scopeToTag).digest('base64url').slice(0, 5);
}

/** Only for text that a key has vouched for. */
export function readPayload(text: string): OpenedCookie {
  // split() would cost as much as the rest of this function.
  let start = 0;
  const nextLine = (): string =>
    text.slice(start, (start = text.indexOf('\n', start) + 1 || text.length + 1) - 1);
  const session_id = nextLine();
  const address = fromLine(nextLine());
  const space = address.indexOf(' ');
  const builtIns = {
    session_id,
    ip_address: space < 0 ? address : address.slice(0, space),
    user_agent: fromLine(nextLine()),
    last_activity: Number(nextLine()),
  };
  const holdsItems = start < text.length;
  const contents = emptyContents(Number(nextLine()) || builtIns.last_activity);
  const temp = nextLine();
  if (temp) contents.temp = new Map(JSON.parse(temp) as [string, TempItem][]);
  while (start < text.length) contents.items.set(fromLine(nextLine()), new JsonText(nextLine()));
  return {
    builtIns,
    contents,
    text,
    holdsItems,
    scopeTag: space < 0 ? undefined : address.slice(space + 1),
  };
}

/** Text that a line of UTF-8 might not keep is written as a JSON string. */
function toLine(text: string): string {
  return /^"|[\n\ud800-\udfff]/.test(text) ? JSON.stringify(text) : text;
}

function fromLine(line: string): string {
  return line.startsWith('"') ? (JSON.parse(line) as string) : line;
}
