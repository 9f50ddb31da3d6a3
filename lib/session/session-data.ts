import type { ByVersion } from '../config/version';
import type { BuiltIns } from '../model/state';

/**
 * List your items here. They become typed properties of `ctx.session`, and type its calls.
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

/** Any string. An editor suggests those of `SessionData`. */
export type Key = keyof SessionData | (string & {});

export type Keys = Key | readonly Key[];

/** The type of an item: as listed in `SessionData`, or else `unknown`. */
export type Item<K> = K extends keyof SessionData ? SessionData[K] : unknown;

/** What reading gives. A missing or null item is `false` in version 2, and `null` after it. */
export type ItemOrMissing<K> = Exclude<Item<K>, null | undefined> | ByVersion<false, null>;

export type AllUserdata = Partial<SessionData> & Record<string, unknown>;
