import { kindOf } from '../model/kinds';
import { configError } from '../model/errors';

/**
 * Checks the value given for one setting, and converts it to the setting's type. It returns the
 * default for `undefined`, and throws a config error for a bad value.
 */
export type Reader<T> = (value: unknown, name: string) => T;

const TRUE = /^(true|1|yes|on)$/i;
const FALSE = /^(false|0|no|off)$/i;

/** Throws the error for a bad value. A long string may be a misplaced secret, so it is not shown. */
export function throwInvalid(name: string, value: unknown, expected: string): never {
  const isShown = typeof value === 'number' || (typeof value === 'string' && value.length <= 12);
  const shown = typeof value === 'string' ? JSON.stringify(value) : String(value);
  throw configError(`${name} must be ${expected}, not ${isShown ? shown : kindOf(value)}.`);
}

/** A reader for a boolean, which may also be written as 1 or 0, yes or no, or on or off. */
export function flag(rule: { default: boolean; expected?: string }): Reader<boolean> {
  return (value = rule.default, name) => {
    const isScalar = ['boolean', 'number', 'string'].includes(typeof value);
    const word = isScalar ? String(value).trim() : '';
    if (TRUE.test(word)) return true;
    if (FALSE.test(word)) return false;
    return throwInvalid(name, value, rule.expected ?? 'true or false');
  };
}

/** A reader for a number, which may be written as a string. `expected` follows "must be". */
export function number(rule: {
  default: number;
  expected: string;
  isValid: (value: number) => boolean;
}): Reader<number> {
  return (value = rule.default, name) => {
    const isNumericString = typeof value === 'string' && /^\s*\d+(\.\d+)?\s*$/.test(value);
    const parsed = isNumericString ? Number(value) : value;
    if (typeof parsed === 'number' && rule.isValid(parsed)) return parsed;
    return throwInvalid(name, value, rule.expected);
  };
}

/** A reader for a whole number of seconds, from 0 up. */
export function seconds(rule: { default: number; max?: number }): Reader<number> {
  const max = rule.max ?? 2 ** 31 - 1;
  return number({
    default: rule.default,
    expected: `a whole number of seconds from 0 to ${max}`,
    isValid: (value) => Number.isInteger(value) && value >= 0 && value <= max,
  });
}

/** A reader for a string that matches a pattern. `expected` follows "must be". */
export function text(rule: { default: string; pattern: RegExp; expected: string }): Reader<string> {
  return (value = rule.default, name) => {
    if (typeof value === 'string' && rule.pattern.test(value)) return value;
    return throwInvalid(name, value, rule.expected);
  };
}

/** A reader for one of these words, in upper or lower case. The first word is the default. */
export function oneOf<const T extends string>(...words: [T, ...T[]]): Reader<T> {
  return (value = words[0], name) => {
    const lowerCase = typeof value === 'string' ? value.toLowerCase() : undefined;
    const match = words.find((word) => word.toLowerCase() === lowerCase);
    if (match !== undefined) return match;
    const choices = words.map((word) => `'${word}'`).join(', ');
    return throwInvalid(name, value, `one of ${choices}`);
  };
}

/** Reads a URL, an object of options or a client. The driver that uses it checks the details. */
export function connection(value: unknown, name: string): string | object | undefined {
  if (value === undefined || value === '') return undefined;
  if (typeof value === 'string' || (typeof value === 'object' && value !== null)) return value;
  return throwInvalid(name, value, 'a URL, an object of options, or your own client');
}
