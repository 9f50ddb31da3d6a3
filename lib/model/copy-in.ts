import { itemError } from './errors';
import { oversizedError, OversizedValue, phpLists, setOwn } from './values';
import type { CopiedValue, Json, SizeLimit } from './values';

// Checks and copies the values that a route gives the session, at a cost that the size limit bounds.

const MAX_DEPTH = 64;

/** Copies a route's value by JSON's rules, and refuses what those rules would mangle. */
export function copyIn(key: string, value: unknown, limit: SizeLimit): CopiedValue {
  return copyItem(value, { key, path: [], parents: [], limit, room: limit.size });
}

/** Copies the values of one call. They share the limit, since they may all be one large object. */
export function copyAllIn(entries: [string, unknown][], limit: SizeLimit): [string, CopiedValue][] {
  let room = limit.size;
  for (const [key] of entries) {
    room -= key.length + 1;
    // A stand-in needs its key, so it is no help when the keys alone are too large.
    if (room < 0) throw oversizedError(key, limit);
  }
  return entries.map(([key, value]) => {
    const place: Place = { key, path: [], parents: [], limit, room };
    const copy = copyItem(value, place);
    // Halving leaves room for the small items, and keeps the total work within twice the limit.
    room = copy instanceof OversizedValue ? Math.floor(room / 2) : place.room;
    return [key, copy];
  });
}

/** How far into an item a copy has got. */
interface Place {
  key: string;
  path: (string | number)[];
  parents: object[];
  limit: SizeLimit;
  /** What is left of the limit. Each part is counted as the least that it could take. */
  room: number;
}

/** Ends a copy that has no room left. It never leaves this file. */
const NO_ROOM = new Error('no room left');

function takeRoom(place: Place, size: number): void {
  place.room -= size;
  if (place.room < 0) throw NO_ROOM;
}

function copyItem(value: unknown, place: Place): CopiedValue {
  if (value instanceof OversizedValue) return value;
  try {
    return copyChecked(value, place) ?? null;
  } catch (error) {
    if (error !== NO_ROOM) throw error;
    return new OversizedValue(place.key, place.limit);
  }
}

function copyChecked(given: unknown, place: Place): Json | undefined {
  // These are the types on which JSON.stringify() looks for `toJSON()`.
  const mayConvert =
    typeof given === 'object' || typeof given === 'bigint' || typeof given === 'function';
  const value = mayConvert && given !== null ? unwrap(given, place) : given;
  switch (typeof value) {
    case 'string':
      takeRoom(place, value.length);
      return value;
    case 'boolean':
    case 'undefined':
      return value;
    case 'number':
      if (!Number.isFinite(value)) throw unfit(place, 'NaN or Infinity', 'Store null or a string');
      return value === 0 ? 0 : value; // JSON has no -0.
    case 'object':
      return value && copyObject(value, place);
    default:
      throw unfit(place, `a ${typeof value}`, 'Store a string or other plain data');
  }
}

function unwrap(value: object | bigint, place: Place): unknown {
  if (ArrayBuffer.isView(value))
    throw unfit(place, 'a Buffer or typed array', 'Store it as base64');
  if (value instanceof Date && Number.isNaN(value.getTime())) {
    throw unfit(place, 'an invalid Date', 'Check the date first');
  }
  if (value instanceof String || value instanceof Number || value instanceof Boolean) {
    return value.valueOf();
  }
  const { toJSON } = value as { toJSON?: unknown };
  return typeof toJSON === 'function' ? toJSON.call(value) : value;
}

function copyObject(value: object, place: Place): Json {
  const { key, parents } = place;
  if (parents.includes(value)) throw unfit(place, 'a cycle', 'Store a copy without the back link');
  if (parents.length === MAX_DEPTH) {
    throw itemError(key, `it is nested more than ${MAX_DEPTH} deep. Store a flatter value.`);
  }
  const kind = Object.prototype.toString.call(value);
  if (kind !== '[object Object]' && !Array.isArray(value)) {
    throw unfit(place, `a value of type ${kind.slice(8, -1)}`, 'Store an array or a plain object');
  }
  parents.push(value);
  const copy = isList(value, place) ? copyList(value, place) : copyProperties(value, place);
  parents.pop();
  return copy;
}

/** PHP's $list['name'] = 1 ports to an array without a complaint. Names come after the indexes. */
function isList(value: object, place: Place): value is unknown[] {
  if (!Array.isArray(value)) return false;
  if (value.length * place.limit.entrySize > place.limit.size) checkLongArray(value, place);
  const names = Object.keys(value);
  const last = names.at(-1) ?? '-1';
  if (last === String(value.length - 1) && names.length === value.length) return true;
  if (phpLists.has(value)) return false;
  if (names.length === 0 || /^(0|[1-9]\d{0,8})$/.test(last)) return true;
  throw unfit(place, 'an array with named properties', 'Use an object, as in { ...list }');
}

/**
 * Refuses an array that is too long to be a list, without going through all its indexes. Only one
 * from PHP that is mostly gaps may pass, because it is stored as an object.
 */
function checkLongArray(array: unknown[], place: Place): void {
  // The search ends when the gaps outnumber the entries by more than a few.
  let entries = 0;
  for (let index = 0; index < 2 * entries + 64; index++) {
    if (index in array) entries++;
    if (entries * place.limit.entrySize > place.room) throw NO_ROOM;
  }
  if (phpLists.has(array)) return;
  throw itemError(
    place.key,
    `${nameOf(place)} is an array with gaps, and too long to store with a null in each. ` +
      'Use an object for keys such as IDs: start with {} in place of [].',
  );
}

function copyList(list: unknown[], place: Place): Json {
  const copy: Json[] = [];
  for (const entry of list) copy.push(copyEntry(copy.length, entry, place) ?? null);
  return copy;
}

/**
 * Some names of each object that had too many. Listing a huge object's names is slow, and cannot be
 * stopped early. So when it is copied again, as a live value is, these names are counted first.
 */
const namesOfHugeObjects = new WeakMap<object, string[]>();

function listNames(value: object, place: Place): string[] {
  const knownNames = namesOfHugeObjects.get(value);
  const remainingNames = knownNames?.filter((name) => Object.hasOwn(value, name));
  if (remainingNames && remainingNames.length * place.limit.entrySize > place.room) throw NO_ROOM;
  const names = Object.keys(value);
  const mostNames = place.limit.size / place.limit.entrySize;
  if (names.length > mostNames) namesOfHugeObjects.set(value, names.slice(0, mostNames + 1));
  return names;
}

function copyProperties(value: object, place: Place): Json {
  const copy: Record<string, Json> = {};
  for (const name of listNames(value, place)) {
    const entry = copyEntry(name, (value as Record<string, unknown>)[name], place);
    if (entry === undefined) continue;
    takeRoom(place, name.length);
    setOwn(copy, name, entry);
  }
  return copy;
}

function copyEntry(step: string | number, entry: unknown, place: Place): Json | undefined {
  takeRoom(place, place.limit.entrySize);
  place.path.push(step);
  const copy = copyChecked(entry, place);
  place.path.pop();
  return copy;
}

function nameOf({ key, path }: Place): string {
  const steps = path.map((step) => (typeof step === 'number' ? `[${step}]` : `.${step}`));
  return path.length > 0 ? key + steps.join('') : 'it';
}

function unfit(place: Place, what: string, fix: string): TypeError {
  return itemError(place.key, `${nameOf(place)} holds ${what}, which JSON cannot keep. ${fix}.`);
}
