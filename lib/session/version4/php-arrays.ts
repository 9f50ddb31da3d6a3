import type { Json } from '../../model/values';

// PHP has one kind of array, which is a list or an object here.

type PhpArray = Json[] | { [key: string]: Json };

export function isPhpArray(value: unknown): value is PhpArray {
  return typeof value === 'object' && value !== null;
}

/** The steps of `user.roles.0`. `\.` is a dot in a key, and a star at the end adds nothing. */
export function toPath(text: string): string[] {
  let end = text.length;
  while (end > 0 && '* '.includes(text[end - 1]!)) end--;
  const steps = text.slice(0, end).split(/(?<!\\)\./);
  return steps.filter(Boolean).map((step) => step.replaceAll('\\.', '.'));
}

/** Follows a path, where `*` is every entry. One match of a star comes alone, not in a list. */
export function follow(value: Json, [step, ...rest]: string[]): Json {
  if (step === undefined || !isPhpArray(value)) return null;
  if (step !== '*') {
    const entry = Object.entries(value).find(([key]) => key === step)?.[1] ?? null;
    return rest.length > 0 ? follow(entry, rest) : entry;
  }
  const entries = Object.values(value);
  if (!entries.every(isPhpArray)) return null;
  const matches = entries
    .map((entry, index): [string, Json] => [String(index), follow(entry, rest)])
    .filter(([, match]) => match !== null);
  return matches.length > 1 ? fromEntries(matches) : (matches[0]?.[1] ?? null);
}

/** As `array_merge()`: numbered entries are counted afresh, and a name takes its later value. */
export function merge(first: PhpArray, second: PhpArray): Json {
  let count = 0;
  const entries = [...Object.entries(first), ...Object.entries(second)];
  return fromEntries(
    entries.map(([key, value]) => [/^(0|-?[1-9]\d*)$/.test(key) ? `${count++}` : key, value]),
  );
}

function fromEntries(entries: [string, Json][]): Json {
  const isList = entries.every(([key], index) => key === String(index));
  return isList ? entries.map(([, value]) => value) : Object.fromEntries(entries);
}
