import { kindOf } from '../model/kinds';
import { configError } from '../model/errors';

/** Checks one setting and gives its value in final form. `undefined` gives the default. */
export type Reader<T> = (value: unknown, name: string) => T;

const TRUE = /^(true|1|yes|on)$/i;
const FALSE = /^(false|0|no|off)$/i;

/** The value may be a secret in the wrong place, so only short ones are shown. */
export function wrong(name: string, value: unknown, expected: string): never {
  const isShown = typeof value === 'number' || (typeof value === 'string' && value.length <= 12);
  const shown = typeof value === 'string' ? JSON.stringify(value) : String(value);
  throw configError(`${name} must be ${expected}, not ${isShown ? shown : kindOf(value)}.`);
}

export function flag(fallback: boolean, expected = 'true or false'): Reader<boolean> {
  return (value = fallback, name) => {
    const text = ['boolean', 'number', 'string'].includes(typeof value) ? String(value).trim() : '';
    if (!TRUE.test(text) && !FALSE.test(text)) wrong(name, value, expected);
    return TRUE.test(text);
  };
}

export function number(
  fallback: number,
  expected: string,
  isFit: (value: number) => boolean,
): Reader<number> {
  return (value = fallback, name) => {
    const parsed = typeof value === 'string' && /^\s*\d+(\.\d+)?\s*$/.test(value) ? +value : value;
    return typeof parsed === 'number' && isFit(parsed) ? parsed : wrong(name, value, expected);
  };
}

export function seconds(fallback: number, most = 2 ** 31 - 1): Reader<number> {
  const isFit = (value: number): boolean => Number.isInteger(value) && value >= 0 && value <= most;
  return number(fallback, `a whole number of seconds from 0 to ${most}`, isFit);
}

export function text(fallback: string, pattern: RegExp, expected: string): Reader<string> {
  return (value = fallback, name) =>
    typeof value === 'string' && pattern.test(value) ? value : wrong(name, value, expected);
}

/** One of some words, in any case. The first is the default. */
export function oneOf<const T extends string>(...words: [T, ...T[]]): Reader<T> {
  return (value = words[0], name) =>
    words.find((word) => typeof value === 'string' && word.toLowerCase() === value.toLowerCase()) ??
    wrong(name, value, `one of ${words.map((word) => `'${word}'`).join(', ')}`);
}

/** A URL, options or a client. The driver that uses it looks closer. */
export function connection(value: unknown, name: string): string | object | undefined {
  if (value === undefined || value === '') return undefined;
  if (typeof value === 'string' || (typeof value === 'object' && value !== null)) return value;
  return wrong(name, value, 'a URL, an object of options, or your own client');
}
