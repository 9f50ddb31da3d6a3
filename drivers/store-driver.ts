import type { Settings } from '../lib/config/settings';
import { chooseFormat } from '../lib/formats';
import { configError } from '../lib/model/errors';
import type { SharedStore } from '../lib/model/shared-store';
import type { SessionStore } from '../lib/model/store';
import type { Keeper } from '../lib/records/keeper';
import { CI_Session } from '../lib/session/ci-session';

/**
 * The base of the drivers that keep items on a server. A subclass adds a static `openStore()` that
 * returns a `SessionStore`, and gets merging, ID changes, timeouts and collection from here.
 */
export abstract class StoreDriver extends CI_Session {}

/** The static method of a driver that can also open the store of CodeIgniter 3 or 4. */
export const OPEN_SHARED: unique symbol = Symbol('openShared');

export function sharedKeeper(Driver: object, settings: Settings): Keeper {
  const open = (Driver as { [OPEN_SHARED]?: (settings: Settings) => SharedStore })[OPEN_SHARED];
  if (!open) {
    throw configError(
      `sess_format '${settings.sess_format}' needs sess_driver 'files', 'database' or 'redis'. ` +
        'Set the one that the PHP site uses.',
    );
  }
  const { SharedKeeper } =
    require('../lib/records/shared-keeper') as typeof import('../lib/records/shared-keeper');
  return new SharedKeeper(open(settings), settings);
}

export function refuseCi2({ usesLegacyFormat }: Settings, store: string): void {
  if (!usesLegacyFormat) return;
  throw configError(
    `CodeIgniter 2 keeps no sessions in ${store}, so sess_format and sess_accept_formats cannot ` +
      'name its formats with this driver. Use the driver that the PHP site uses, or sess_previous.',
  );
}

export function storeKeeper(store: SessionStore, settings: Settings): Keeper {
  const { RecordKeeper } =
    require('../lib/records/record-keeper') as typeof import('../lib/records/record-keeper');
  const medium = { serverSide: true, connectionCharset: store.connectionCharset };
  return new RecordKeeper(store, settings, chooseFormat(settings, medium));
}
