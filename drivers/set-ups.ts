import { inPrevious } from '../lib/config/previous';
import type { Settings } from '../lib/config/settings';
import type { Keeper } from '../lib/records/keeper';
import { soleCustody, type Custody } from '../lib/request/arrival';
import type { Earlier } from '../lib/request/moving/custody';
import { openKeeper } from '.';

/** The keeper of the current set-up, those of all set-ups, and what moves sessions between them. */
export function openSetUps(settings: Settings): {
  keeper: Keeper;
  keepers: Keeper[];
  custody: Custody;
} {
  const keeper = openKeeper(settings);
  const earlier = acceptedBy(keeper);
  const keepers = [keeper];
  if (settings.previousSettings) {
    try {
      const previous = openKeeper(settings.previousSettings);
      earlier.push({ keeper: previous, cookies: previous.format }, ...acceptedBy(previous));
      keepers.push(previous);
      // The two may name one table.
      if (previous.supervisor) keeper.supervisor?.shareExpiryWith(previous.supervisor);
    } catch (error) {
      throw inPrevious(error);
    }
  }
  if (earlier.length === 0) return { keeper, keepers, custody: soleCustody(keeper) };
  const { MovingCustody } =
    require('../lib/request/moving/custody') as typeof import('../lib/request/moving/custody');
  return { keeper, keepers, custody: new MovingCustody(keeper, earlier) };
}

/** Each of `sess_accept_formats` is an earlier set-up that differs in its format alone. */
function acceptedBy(keeper: Keeper): Earlier[] {
  const { settings, inCookie } = keeper;
  return settings.sess_accept_formats.map((sess_format) => {
    const then = { ...settings, sess_format, sess_accept_formats: [], sess_absolute_expiration: 0 };
    const { acceptedCookies } =
      require('../lib/formats/ci2') as typeof import('../lib/formats/ci2');
    // A row is rewritten where it is, so it keeps its ID and its keeper.
    if (!inCookie) return { keeper, cookies: acceptedCookies(sess_format, settings) };
    const old = openKeeper(then);
    return { keeper: old, cookies: old.format };
  });
}
