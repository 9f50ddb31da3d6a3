import type { Settings } from '../config/settings';
import type { CI_Session } from '../session/ci-session';
import type { ItemRules } from '../session/item-rules';
import type { Items } from '../session/items';
import type { PhpCookieMisses } from './app-request';
import type { SessionResolver } from './resolver';

/** What `ciSession()` makes of the settings. All the requests of that middleware share it. */
export interface Site {
  readonly settings: Settings;
  /** The class of `ctx.session`. */
  readonly Driver: new (items: Items) => CI_Session;
  /** What the calls do to the items, under this `ci_version`. */
  readonly rules: ItemRules;
  readonly resolver: SessionResolver;
  readonly phpCookieMisses: PhpCookieMisses;
}
