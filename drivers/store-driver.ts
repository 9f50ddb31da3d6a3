import type { Settings } from '../lib/config/settings';
import { configError } from '../lib/model/errors';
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

/** Throws if the settings name a format of CodeIgniter 2, which has only cookies and a table. */
export function refuseCi2({ usesLegacyFormat }: Settings, storeName: string): void {
  if (!usesLegacyFormat) return;
  throw configError(
    `CodeIgniter 2 keeps no sessions in ${storeName}, so sess_format and sess_accept_formats cannot ` +
      'name its formats with this driver. Use the driver that the PHP site uses, or sess_previous.',
  );
}
