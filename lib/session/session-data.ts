import type { BuiltIns } from '../model/state';

/**
 * List your items here, and `userdata()` and `set_userdata()` are typed by them.
 *
 * @example
 * declare module 'koa-ci-session' {
 *   interface SessionData {
 *     user_id: number;
 *   }
 * }
 */
// eslint-disable-next-line @typescript-eslint/no-empty-object-type -- users fill it in
export interface SessionData extends BuiltIns {}

/** Any string. An editor suggests those of `SessionData`. */
export type Key = keyof SessionData | (string & {});

/** The type of an item: as listed in `SessionData`, or else `unknown`. */
export type Item<K> = K extends keyof SessionData ? SessionData[K] : unknown;

/** What reading gives, where null and undefined have become `false`. */
export type ItemOrFalse<K> = Exclude<Item<K>, null | undefined> | false;

export type AllUserdata = Partial<SessionData> & Record<string, unknown>;
