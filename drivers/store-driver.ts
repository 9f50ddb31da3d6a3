import type { Settings } from '../lib/config/settings';
import { chooseFormat } from '../lib/formats';
import type { SessionStore } from '../lib/model/store';
import type { Keeper } from '../lib/records/keeper';
import { CI_Session } from '../lib/session/ci-session';

/**
 * The base of the drivers that keep items on a server. A subclass adds a static `openStore()` that
 * returns a `SessionStore`, and gets merging, ID changes, timeouts and collection from here.
 */
export abstract class StoreDriver extends CI_Session {}

export function storeKeeper(store: SessionStore, settings: Settings): Keeper {
  const { RecordKeeper } =
    require('../lib/records/record-keeper') as typeof import('../lib/records/record-keeper');
  const medium = { serverSide: true, connectionCharset: store.connectionCharset };
  return new RecordKeeper(store, settings, chooseFormat(settings, medium));
}
