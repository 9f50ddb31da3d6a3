import { configError } from '../model/errors';
import { throwInvalid } from './readers';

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
