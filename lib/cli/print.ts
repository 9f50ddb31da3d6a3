import { unexpiredTempItems, MARKS, unixNow } from '../model/state';
import type { View } from '../session/item-rules';
import { readMarks, type Mark } from '../session/version3/marks';

export function printExpiry(label: string, lastSecond: number): void {
  if (lastSecond === Infinity) return print(label, "when PHP removes it, by php.ini's settings");
  const left = lastSecond - unixNow();
  const when = new Date(lastSecond * 1000).toISOString().replace('.000', '');
  print(label, left >= 0 ? `${when}, in ${left} s` : `${when}, expired ${-left} s ago`);
}

/** Prints a session's items, one to a line. */
export function printState(label: string, { builtIns, contents }: View): void {
  const marks = readMarks(contents);
  // The marks are shown beside their items, and not as an item of their own.
  const items = [...contents.items].filter(([key]) => key !== MARKS || marks.size === 0);
  const lines = [
    ...Object.entries({ ...builtIns }).map(([key, value]) => describeItem(key, value)),
    ...items.map(([key, value]) => describeItem(key, value, marks.get(key))),
    ...unexpiredTempItems(contents).map(([key, [value, last]]) => describeItem(key, value, last)),
  ];
  if (lines.length === 0) lines.push('no items');
  lines.forEach((line, index) => print(index === 0 ? label : '', line));
}

function describeItem(key: string, value: unknown, mark?: Mark): string {
  const line = `${JSON.stringify(key)}: ${JSON.stringify(value)}`;
  if (!mark && mark !== 0) return line;
  if (typeof mark !== 'number') return `${line} (flashdata, ${mark})`;
  const secondsLeft = mark - unixNow();
  return `${line} (tempdata, ${secondsLeft < 0 ? 'expired' : `${secondsLeft} s`})`;
}

/** Prints one line. Control characters are escaped, so that a cookie cannot drive the terminal. */
export function print(label: string, text: string): void {
  const safe = text.replace(
    /\p{Cc}/gu,
    (c) => `\\u${c.charCodeAt(0).toString(16).padStart(4, '0')}`,
  );
  const heading = label ? `${label}:` : '';
  console.log(heading.padEnd(10) + safe);
}
