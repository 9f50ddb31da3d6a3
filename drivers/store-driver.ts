import type { Settings } from '../lib/config/settings';
import { chooseFormat } from '../lib/formats';
import { configError } from '../lib/model/errors';
import type { PhpStore } from '../lib/model/php-store';
import type { SessionStore } from '../lib/model/store';
import type { Repository } from '../lib/storage/repository';
import { CI_Session } from '../lib/session/ci-session';

/**
 * The base of the drivers that keep items on a server. A subclass adds a static `openStore()` that
 * returns a `SessionStore`, and gets merging, ID changes, timeouts and collection from here.
 */
export abstract class StoreDriver extends CI_Session {}

/** The static method of a driver that can also open the store of CodeIgniter 3 or 4. */
export const OPEN_SHARED: unique symbol = Symbol('openShared');

export function phpRepository(Driver: object, settings: Settings): Repository {
  const open = (Driver as { [OPEN_SHARED]?: (settings: Settings) => PhpStore })[OPEN_SHARED];
  if (!open) {
    throw configError(
      `sess_format '${settings.sess_format}' needs sess_driver 'files', 'database' or 'redis'. ` +
        'Set the one that the PHP site uses.',
    );
  }
  const { PhpRepository } =
    require('../lib/storage/php-repository') as typeof import('../lib/storage/php-repository');
  return new PhpRepository(open(settings), settings);
}

export function refuseCi2({ usesLegacyFormat }: Settings, store: string): void {
  if (!usesLegacyFormat) return;
  throw configError(
    `CodeIgniter 2 keeps no sessions in ${store}, so sess_format and sess_accept_formats cannot ` +
      'name its formats with this driver. Use the driver that the PHP site uses, or sess_previous.',
  );
}

export function storeRepository(store: SessionStore, settings: Settings): Repository {
  const { StoreRepository } =
    require('../lib/storage/store-repository') as typeof import('../lib/storage/store-repository');
  const medium = { serverSide: true, connectionCharset: store.connectionCharset };
  return new StoreRepository(store, settings, chooseFormat(settings, medium));
}
