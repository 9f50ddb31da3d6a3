import { configError, kindOf } from '../model/errors';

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

export type DriverName = 'cookie' | 'database' | 'redis' | 'files';

type DatabaseHandler = 'MySQLiHandler' | 'PostgreHandler';
type Handler = 'FileHandler' | 'DatabaseHandler' | `Database\\${DatabaseHandler}` | 'RedisHandler';

/** A handler class of CodeIgniter 4 that one of our drivers stands in for, in full or short. */
export type HandlerName =
  `${'' | '\\'}CodeIgniter\\Session\\Handlers\\${Handler}` | Handler | DatabaseHandler;

/** Our driver for each name. The keys are in lower case, since PHP ignores a class name's case. */
const DRIVERS = new Map<string, DriverName>([
  ['cookie', 'cookie'],
  ['database', 'database'],
  ['redis', 'redis'],
  ['files', 'files'],
  ['filehandler', 'files'],
  ['databasehandler', 'database'],
  ['mysqlihandler', 'database'],
  ['postgrehandler', 'database'],
  ['redishandler', 'redis'],
]);

const NO_MEMCACHED =
  "sess_driver names Memcached, and there is no driver for it. Use 'redis', 'database' or " +
  "'files'. To share sessions with a PHP site, move that site to the same store first.";

/** The error for each of CodeIgniter's drivers that we lack. */
const UNSUPPORTED = new Map<string, string>([
  ['memcached', NO_MEMCACHED],
  ['memcachedhandler', NO_MEMCACHED],
  [
    'arrayhandler',
    "sess_driver names ArrayHandler, CodeIgniter's handler for tests, and there is no driver for " +
      "it. Use 'cookie', which needs no store, and sign a test's user in with issue().",
  ],
]);

const UNKNOWN_CLASS =
  "sess_driver names a PHP class that is not one of CodeIgniter's handlers, and PHP cannot run " +
  "here. If it extends FileHandler, DatabaseHandler or RedisHandler, use 'files', 'database' or " +
  "'redis'. Otherwise port it to a subclass of StoreDriver, as docs/drivers.md shows, and pass " +
  'that class.';

/** The handlers' namespaces, which may be left out. A value from `.env` may have doubled backslashes. */
const NAMESPACES = /^(\\*codeigniter\\+session\\+handlers\\+)?(database\\+)?/;

/** What JavaScript makes of those namespaces when they are written with single backslashes. */
const JOINED_NAMESPACES = /^(codeignitersessionhandlers(database(?!handler))?|database(?!handler))/;

/** The driver for one of our own names, or for the name of a handler class of CodeIgniter 4. */
export function readDriverName(value: unknown = 'cookie', setting: string): DriverName {
  const name = typeof value === 'string' ? value.trim().toLowerCase() : '';
  const shortName = name.replace(NAMESPACES, '');
  const driver = DRIVERS.get(shortName);
  if (driver) return driver;

  const explanation = UNSUPPORTED.get(shortName) ?? explainLostBackslashes(name);
  if (explanation) throw configError(explanation);
  if (name.includes('\\') || name.endsWith('handler')) throw configError(UNKNOWN_CLASS);
  return throwInvalid(
    setting,
    value,
    "one of 'cookie', 'database', 'redis', 'files', a driver class, or the name of a " +
      "CodeIgniter 4 handler like 'FileHandler'",
  );
}

/** The error for a handler's name without its backslashes, or undefined for any other name. */
function explainLostBackslashes(name: string): string | undefined {
  const shortName = name.replace(JOINED_NAMESPACES, '');
  const driver = DRIVERS.get(shortName);
  // Restoring the backslashes would not help with a handler that we lack, so say that instead.
  if (!driver) return UNSUPPORTED.get(shortName);
  return (
    'sess_driver has lost the backslashes of its class name, because JavaScript drops a single ' +
    `backslash from a string. Write each one twice (\\\\), or write '${driver}'.`
  );
}

/** Whether `sess_driver` keeps sessions in the cookie. A class does unless it opens a store. */
export function isCookieDriver(driver: string | { openStore?: unknown }): boolean {
  return typeof driver === 'string' ? driver === 'cookie' : !driver.openStore;
}
