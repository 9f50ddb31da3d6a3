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

/**
 * List your flashdata here, and the calls that store and read it use those types.
 *
 * @example
 * declare module 'koa-ci-session' {
 *   interface SessionFlashdata {
 *     notice: string;
 *   }
 * }
 */
// eslint-disable-next-line @typescript-eslint/no-empty-object-type -- users fill it in
export interface SessionFlashdata {}

/** List your tempdata here, as you would flashdata in `SessionFlashdata`. */
// eslint-disable-next-line @typescript-eslint/no-empty-object-type -- users fill it in
export interface SessionTempdata {}

/** Any string. An editor suggests the keys of `List`, which is one of the two interfaces above. */
export type KeyIn<List> = (keyof List & string) | (string & {});

/**
 * The type that `List` gives a key, or else `unknown`. An empty list is tested first, so that the
 * result is `unknown` even inside an app's own generic function, where the key is not known yet.
 */
export type ValueIn<List, K> = [keyof List] extends [never]
  ? unknown
  : K extends keyof List
    ? List[K]
    : unknown;

/** A value as a call returns it. A missing or null one is `false` in version 2, and else `null`. */
export type FoundIn<List, K> = Exclude<ValueIn<List, K>, null | undefined> | ByVersion<false, null>;

/** All the values of a kind, by key. */
export type AllIn<List> = Partial<List> & Record<string, unknown>;
