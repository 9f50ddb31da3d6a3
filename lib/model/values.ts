import { itemError } from './errors';

export type Json = null | boolean | number | string | Json[] | { [key: string]: Json };

/** A value still in the notation it was stored in, and so written back exactly as it was. */
export abstract class EncodedValue {
  /** A fresh copy, as plain data. */
  abstract toJSON(): Json;
}

/** What a session holds under a key. It is never changed in place, and never handed to a route. */
export type Stored = Json | EncodedValue;

const MAX_DEPTH = 64;

/** Assigns an own property, even one named `__proto__`. */
export function put<T>(target: Record<string, T>, key: string, value: T): void {
  if (key !== '__proto__') target[key] = value;
  else {
    const writable = true;
    Object.defineProperty(target, key, { value, writable, enumerable: true, configurable: true });
  }
}

export function copyOut(value: Stored): Json {
  if (typeof value !== 'object' || value === null) return value;
  if (Array.isArray(value)) return value.map(copyOut);
  if (value instanceof EncodedValue) return value.toJSON();
  const copy: Record<string, Json> = {};
  for (const key of Object.keys(value)) put(copy, key, copyOut(value[key]!));
  return copy;
}

/** Copies a route's value by JSON's rules, and refuses what those rules would mangle. */
export function copyIn(key: string, value: unknown): Json {
  return copyChecked(key, value, undefined) ?? null;
}

export function isSame(a: Stored | undefined, b: Stored | undefined): boolean {
  return a === b || JSON.stringify(a) === JSON.stringify(b);
}

function copyChecked(key: string, given: unknown, parents: object[] | undefined): Json | undefined {
  const value = typeof given === 'object' && given !== null ? unwrap(key, given) : given;
  switch (typeof value) {
    case 'string':
    case 'boolean':
    case 'undefined':
      return value;
    case 'number':
      if (!Number.isFinite(value)) throw unfit(key, 'NaN or Infinity', 'Store null or a string');
      return value === 0 ? 0 : value; // JSON has no -0.
    case 'object':
      return value && copyObject(key, value, parents ?? []);
    default:
      throw unfit(key, `a ${typeof value}`, 'Store a string or other plain data');
  }
}

function unwrap(key: string, value: object): unknown {
  if (ArrayBuffer.isView(value)) throw unfit(key, 'a Buffer or typed array', 'Store it as base64');
  if (value instanceof Date && Number.isNaN(value.getTime())) {
    throw unfit(key, 'an invalid Date', 'Check the date first');
  }
  if (value instanceof String || value instanceof Number || value instanceof Boolean) {
    return value.valueOf();
  }
  return 'toJSON' in value && typeof value.toJSON === 'function'
    ? (value as { toJSON(): unknown }).toJSON()
    : value;
}

function copyObject(key: string, value: object, parents: object[]): Json {
  if (parents.includes(value)) throw unfit(key, 'a cycle', 'Store a copy without the back link');
  if (parents.length === MAX_DEPTH) {
    throw itemError(key, `it is nested more than ${MAX_DEPTH} deep. Store a flatter value.`);
  }
  parents.push(value);
  const copy = Array.isArray(value)
    ? copyList(key, value, parents)
    : copyProperties(key, value, parents);
  parents.pop();
  return copy;
}

function copyList(key: string, list: unknown[], parents: object[]): Json {
  // PHP's $list['name'] = 1 ports to this without a complaint. Names come after the indexes.
  const last = Object.keys(list).at(-1);
  if (last !== undefined && last !== String(list.length - 1) && !/^(0|[1-9]\d{0,8})$/.test(last)) {
    throw unfit(key, 'an array with named properties', 'Use an object, as in { ...list }');
  }
  const copy: Json[] = [];
  for (const entry of list) copy.push(copyChecked(key, entry, parents) ?? null);
  return copy;
}

function copyProperties(key: string, value: object, parents: object[]): Json {
  const kind = Object.prototype.toString.call(value);
  if (kind !== '[object Object]') {
    throw unfit(key, `a value of type ${kind.slice(8, -1)}`, 'Store an array or a plain object');
  }
  const copy: Record<string, Json> = {};
  for (const name of Object.keys(value)) {
    const entry = copyChecked(key, (value as Record<string, unknown>)[name], parents);
    if (entry !== undefined) put(copy, name, entry);
  }
  return copy;
}

function unfit(key: string, what: string, fix: string): TypeError {
  return itemError(key, `it holds ${what}, which JSON cannot keep. ${fix}.`);
}
