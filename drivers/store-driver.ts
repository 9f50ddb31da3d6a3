import type { DriverClass, Settings } from '../lib/config/settings';
import { chooseFormat } from '../lib/formats';
import { configError, kindOf, warnOnce } from '../lib/model/errors';
import type { PhpStore } from '../lib/model/php-store';
import type { SessionStore } from '../lib/model/store';
import { CI_Session, notADriverError, OPEN_REPOSITORY } from '../lib/session/ci-session';
import type { Repository } from '../lib/storage/repository';
import type { UserSessions } from '../lib/users/user-sessions';

/*
 * A server-side driver only opens stores. A store reads and writes records, and knows nothing of what
 * is in them. `StoreDriver` puts a repository on top, which loads, saves and ends the sessions:
 *
 * - lib/storage/store-repository.ts, as a rule, on the `SessionStore` from `openStore()`.
 * - lib/users/indexed-repository.ts, its subclass, under `sess_user_key`.
 * - lib/storage/php-repository.ts in the formats 'ci3' and 'ci4', on the store of PHP's records.
 */

/** The key of the hook that opens the store of PHP's records. */
export const OPEN_PHP_STORE = Symbol('openPhpStore');

/**
 * The base of the drivers that keep items on a server. A subclass adds a static `openStore()` that
 * returns a `SessionStore`. The library does the rest: it merges parallel writes, rotates IDs,
 * enforces timeouts and collects expired records.
 *
 * @example
 * class SqliteDriver extends StoreDriver {
 *   static openStore(settings: Settings): SessionStore {
 *     return new SqliteStore(settings.sess_save_path);
 *   }
 * }
 */
export abstract class StoreDriver extends CI_Session {
  /** @internal */
  static override readonly [OPEN_REPOSITORY] = function (
    this: unknown,
    settings: Settings,
    users?: UserSessions,
  ): Repository {
    const Driver = this as DriverClass & typeof StoreDriver;
    if (!Driver.openStore) throw notADriverError();
    if (settings.sharesPhpSessions) {
      const { PhpRepository } =
        require('../lib/storage/php-repository') as typeof import('../lib/storage/php-repository');
      return new PhpRepository(Driver[OPEN_PHP_STORE](settings), settings);
    }
    const store = Driver.openStore(settings);
    requireStore(store, Driver.name);
    return repositoryOn(store, settings, users);
  };

  /**
   * The store for the formats 'ci3' and 'ci4'. Only the drivers that CodeIgniter has too supply one.
   * @internal
   */
  static readonly [OPEN_PHP_STORE] = function (settings: Settings): PhpStore {
    throw noPhpStoreError(settings);
  };
}

/** The repository for a `SessionStore`. Its code is loaded only here, so a cookie app loads none of it. */
export function repositoryOn(
  store: SessionStore,
  settings: Settings,
  users: UserSessions | undefined,
): Repository {
  const { connectionCharset, refusesNul } = store;
  const format = chooseFormat(settings, { serverSide: true, connectionCharset, refusesNul });
  if (settings.sess_user_key) {
    const { IndexedRepository } =
      require('../lib/users/indexed-repository') as typeof import('../lib/users/indexed-repository');
    return new IndexedRepository(store, settings, format, users);
  }
  const { StoreRepository } =
    require('../lib/storage/store-repository') as typeof import('../lib/storage/store-repository');
  return new StoreRepository(store, settings, format);
}

export function noPhpStoreError({ sess_format }: Settings): Error {
  return configError(
    `sess_format '${sess_format}' needs sess_driver 'files', 'database' or 'redis'. ` +
      'Set the one that the PHP site uses.',
  );
}

/** For PHP's formats: warns if a user's subclass of `Base` has an `openStore()` of its own. */
export function warnOfOwnStore(Driver: DriverClass, Base: DriverClass, settings: Settings): void {
  if (Driver.openStore === Base.openStore) return;
  warnOnce(
    Driver,
    'SESSION_UNUSED_SETTING',
    `The openStore() of your sess_driver class is not used with sess_format '${settings.sess_format}', ` +
      "whose records must be read and locked as PHP does. Remove it, or use the format 'native'.",
  );
}

/** Throws unless `openStore()` has returned a store. */
function requireStore(store: SessionStore | undefined, driverName: string): void {
  if (typeof store?.read === 'function') return;
  throw configError(
    `${driverName || 'Your driver'}.openStore() returned ${kindOf(store)}. It must return the store ` +
      'itself, with read(), insert(), replace() and remove(), and so cannot be async. For sessions ' +
      "in the cookie, set sess_driver to 'cookie'.",
  );
}

/** Throws if the settings name a format of CodeIgniter 2, which has only cookies and a table. */
export function refuseCi2({ usesLegacyFormat }: Settings, storeName: string): void {
  if (!usesLegacyFormat) return;
  throw configError(
    `CodeIgniter 2 keeps no sessions in ${storeName}, so sess_format and sess_accept_formats cannot ` +
      'name its formats with this driver. Use the driver that the PHP site uses, or sess_previous.',
  );
}
