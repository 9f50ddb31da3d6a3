import type { Settings } from '../lib/config/settings';
import { configError } from '../lib/model/errors';
import { kindOf } from '../lib/model/kinds';
import type { SessionStore } from '../lib/model/store';
import { CI_Session } from '../lib/session/ci-session';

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
export abstract class StoreDriver extends CI_Session {}

/** Throws unless `openStore()` has returned a store. */
export function requireStore(store: SessionStore | undefined, driverName: string): void {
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
