import type { ByVersion } from '../config/version';
import type { BuiltIns } from '../model/state';

/**
 * List your items here. Each becomes a typed property of `ctx.session`, and calls such as
 * `userdata()` and `set_userdata()` use its type too.
 *
 * @example
 * declare module 'koa-ci-session' {
 *   interface SessionData {
 *     user_id: number;
 *   }
 * }
 */
// eslint-disable-next-line @typescript-eslint/no-empty-object-type -- users fill it in
export interface SessionData extends ByVersion<BuiltIns, object> {}

/** An item's key. Any string is allowed, and an editor suggests the keys of `SessionData`. */
export type Key = keyof SessionData | (string & {});

/** One key, or an array of keys. */
export type Keys = Key | readonly Key[];

/** The type of an item: as listed in `SessionData`, or else `unknown`. */
export type Item<K> = K extends keyof SessionData ? SessionData[K] : unknown;

/** An item as a call returns it. A missing or null one is `false` in version 2, and else `null`. */
export type ItemOrMissing<K> = Exclude<Item<K>, null | undefined> | ByVersion<false, null>;

/** The items by key. Those that `SessionData` does not list are `unknown`. */
export type AllUserdata = Partial<SessionData> & Record<string, unknown>;
