import { chooseDriver } from '../../../../drivers';
import type { Settings } from '../../../config/settings';
import type { Context } from '../context';
import { databaseSearch } from './database';
import { filesSearch } from './files';
import { redisSearch } from './redis';
import type { FoundRecord, StoreSearch, Wanted } from './search';

const SEARCHES: StoreSearch[] = [filesSearch, databaseSearch, redisSearch];

export interface LocatedRecord extends FoundRecord {
  /** The search that found it. */
  search: StoreSearch;
}

/** The search for the store of `sess_driver`. The cookie driver has none. */
export function configuredSearch(settings: Settings): StoreSearch | undefined {
  const chosen = chooseDriver(settings);
  return SEARCHES.find(
    (search) =>
      (chosen === search.Driver || chosen.prototype instanceof search.Driver) &&
      search.canSearch(settings, true),
  );
}

/** The wanted records in the first store that has any. The configured store is searched first. */
export async function searchStores(
  { settings, site }: Context,
  sessions: Omit<Wanted, 'addresses'>,
): Promise<LocatedRecord[]> {
  // A web server with one socket for both protocols shows an IPv4 address in IPv6's notation.
  const addresses = [...site.likelyAddresses(), `::ffff:${site.localAddress}`];
  const configured = configuredSearch(settings);
  const others = SEARCHES.filter(
    (search) => search !== configured && search.canSearch(settings, false),
  );
  for (const search of configured ? [configured, ...others] : others) {
    // A store that cannot be searched has nothing to add. The app's own read reports its error.
    const records = await search
      .find(settings, { ...sessions, addresses }, search === configured)
      .catch(() => []);
    if (records.length > 0) return records.map((record) => ({ ...record, search }));
  }
  return [];
}
