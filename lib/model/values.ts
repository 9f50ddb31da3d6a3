import { SessionError, withCommas } from './errors';

export type Json = null | boolean | number | string | Json[] | { [key: string]: Json };

/** A value still in the notation it was stored in, and so written back exactly as it was. */
export abstract class EncodedValue {
  /** A fresh copy, as plain data. */
  abstract toJSON(): Json;

  /** Its length with PHP's references expanded, or 0 if its notation has no references. */
  get expandedSize(): number {
    return 0;
  }

  /** The same data, decoded only once. The caller must not change it, or hand it to a route. */
  peek(): Json {
    if (!decoded.has(this)) decoded.set(this, this.toJSON());
    return decoded.get(this) as Json;
  }
}

const decoded = new WeakMap<EncodedValue, Json>();

/**
 * An item that calls such as `push()` change a little at a time. Copying or encoding all of it at
 * each call would make a loop of them quadratic. So each call changes the data in place, and puts a
 * new `EditedValue` around it. The format encodes it once, at the save.
 */
export abstract class EditedValue extends EncodedValue {
  /** The item before the first edit. PHP's formats keep the bytes of what has not changed. */
  readonly original: StoredValue | undefined;

  /** `owner` is the one map of items whose edits may change the data. Others must copy it first. */
  constructor(
    previous: StoredValue | undefined,
    readonly owner?: Map<string, StoredValue>,
  ) {
    super();
    this.original = previous instanceof EditedValue ? previous.original : previous;
  }
}

/** How much of a value is copied before it is certain that the session cannot be saved with it. */
export interface SizeLimit {
  readonly size: number;
  /** The least that the format needs for an entry of a list or an object. */
  readonly entrySize: number;
  /** Whether the session's items are in its cookie. This decides the error's code. */
  readonly inCookie: boolean;
}

/**
 * Stands in for a value that was too large to copy. Reading or encoding it throws. So the save
 * fails, as it does for any session that is too large, unless the route replaces the item first.
 */
export class OversizedValue extends EditedValue {
  constructor(
    readonly key: string,
    readonly limit: SizeLimit,
    previous?: StoredValue,
  ) {
    super(previous);
  }

  toJSON(): never {
    throw oversizedError(this.key, this.limit);
  }
}

/** The result of copying a route's value. */
export type CopiedValue = Json | OversizedValue;

/** What a session holds under a key. It is never handed to a route. */
export type StoredValue = Json | EncodedValue;

/** An item as plain data, without a copy. The caller must not change it, or hand it to a route. */
export function peek(value: StoredValue | undefined): Json {
  return value instanceof EncodedValue ? value.peek() : (value ?? null);
}

/** Whether a value is an object of names and values, and not an array, a Map, a Date or the like. */
export function isMap(value: unknown): value is Record<string, unknown> {
  return Object.prototype.toString.call(value) === '[object Object]';
}

/** Assigns an own property, even one named `__proto__`. */
export function setOwn<T>(target: Record<string, T>, key: string, value: T): void {
  if (key !== '__proto__') target[key] = value;
  else {
    const writable = true;
    Object.defineProperty(target, key, { value, writable, enumerable: true, configurable: true });
  }
}

export function copyOut(value: StoredValue): Json {
  if (typeof value !== 'object' || value === null) return value;
  if (Array.isArray(value)) {
    const list = value.map(copyOut);
    if (phpLists.has(value)) phpLists.add(list);
    return list;
  }
  if (value instanceof EncodedValue) return value.toJSON();
  const copy: Record<string, Json> = {};
  for (const key of Object.keys(value)) setOwn(copy, key, copyOut(value[key]!));
  return copy;
}

export function isSame(a: StoredValue | undefined, b: StoredValue | undefined): boolean {
  if (a instanceof OversizedValue || b instanceof OversizedValue) return a === b;
  return a === b || JSON.stringify(a) === JSON.stringify(b);
}

/** Lists that were read from PHP, where any array may be given names or gaps. */
export const phpLists = new WeakSet<unknown[]>();

export function oversizedError(key: string, { size, inCookie }: SizeLimit): SessionError {
  const problem =
    `The session would take over ${withCommas(size)} bytes with the item ` +
    `${JSON.stringify(key.slice(0, 60))}, which is far more than`;
  return inCookie
    ? new SessionError('SESSION_COOKIE_TOO_LARGE', `${problem} a cookie holds. Store less.`)
    : new SessionError('SESSION_RECORD_TOO_LARGE', `${problem} sess_max_size. Store less.`);
}
