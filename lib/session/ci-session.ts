import type { ByVersion } from '../config/version';
import type { CommonCalls } from './common-calls';
import { itemsOf, type Items } from './items';
import { showItemsInLogs } from './logging';
import { SessionProperties } from './properties';
import type { AllUserdata, Item, ItemOrMissing, Key, Keys, SessionData } from './session-data';
import type { Version3Calls } from './version3/calls';
import type { Version4Calls } from './version4/calls';

/** An index signature for one name. Unlike a member, it lets a subclass declare that name freely. */
export type Exactly<Name> = Name extends string ? `${Name}${string}` & `${string}${Name}` : never;

export interface Identified {
  /** The session's ID, unless an item has this name. */
  readonly session_id: string;
}

/* eslint-disable @typescript-eslint/no-explicit-any, @typescript-eslint/no-empty-object-type,
   @typescript-eslint/no-unsafe-declaration-merging -- the version's calls are found at run time */
type Reserved = { [name: Exactly<keyof CommonCalls | 'session_id'>]: any };
export interface CI_Session extends ByVersion<
  Reserved,
  Version3Calls & Identified,
  Version4Calls & Identified
> {}

/**
 * CodeIgniter's Session class. Every call but `sess_write()` is synchronous, and what it changes
 * is saved after the route. Where a call gives a missing item, that is `false` under `ci_version`
 * 2, and `null` under 3 and 4.
 */
export abstract class CI_Session {
  /** The middleware makes one for each request. */
  constructor(items: Items) {
    // A subclass's fields, private ones too, are then put on the proxy.
    return new Proxy<this>(this, new SessionProperties(items));
  }

  /** A copy of the item. One that is missing or null is `false` in version 2, and else `null`. */
  userdata<K extends Key>(key: K): ItemOrMissing<K>;
  /** The same as `all_userdata()`. */
  userdata(): AllUserdata;
  userdata(key?: string): unknown {
    return key === undefined ? this.all_userdata() : itemsOf(this).read('userdata', key);
  }

  /** Whether the item exists and is not null. */
  has_userdata(key: Key): boolean {
    return itemsOf(this).isSet(key);
  }

  /** A copy of your items. Version 2 adds the built-in ones, and flashdata under its stored keys. */
  all_userdata(): AllUserdata {
    return itemsOf(this).list('userdata');
  }

  /** Stores a copy of the value. Throws a TypeError for what JSON mangles. */
  set_userdata<K extends Key>(key: K, value?: Item<K>): void;
  /** Stores all of the items or, if one is refused, none. */
  set_userdata<Given extends object>(items: Given & Partial<SessionData>): void;
  set_userdata(keyOrMap: unknown, ...value: unknown[]): void {
    itemsOf(this).set('userdata', keyOrMap, value);
  }

  /** Removes one key or a list of keys. Version 2 also takes a map, of which the keys count. */
  unset_userdata(keys: Keys | ByVersion<object, never>): void {
    itemsOf(this).change(false, (rules, view) => rules.unset(view, 'userdata', keys));
  }

  /** The flashdata under this key. Version 2 gives only what the previous request flashed. */
  flashdata(key: string): unknown;
  /** All flashdata. */
  flashdata(): Record<string, unknown>;
  flashdata(key?: string): unknown {
    return itemsOf(this).read('flashdata', key);
  }

  /** Stores a value until the next request ends. In version 2, this request cannot read it. */
  set_flashdata(key: string, value?: unknown): void;
  /** Stores all of the items as flashdata or, if one is refused, none. */
  set_flashdata(items: object): void;
  set_flashdata(keyOrMap: unknown, ...value: unknown[]): void {
    itemsOf(this).set('flashdata', keyOrMap, value);
  }

  /** Keeps flashdata for one more request: with no key, all of it. */
  keep_flashdata(keys?: string | readonly string[]): void {
    itemsOf(this).change(true, (rules, view) => rules.keep(view, keys));
  }

  /** The tempdata under this key, while it is in time. */
  tempdata(key: string): unknown;
  /** All tempdata that is still in time. */
  tempdata(): Record<string, unknown>;
  tempdata(key?: string): unknown {
    return itemsOf(this).read('tempdata', key);
  }

  /** Stores a value for `ttl` seconds (300). In version 2, only `tempdata()` reads it. */
  set_tempdata(key: string, value: unknown, ttl?: number): void;
  /** Stores all of the items for `ttl` seconds (300) or, if one is refused, none. */
  set_tempdata(items: object, value?: null, ttl?: number): void;
  set_tempdata(keyOrMap: unknown, value?: unknown, ttl?: number): void {
    itemsOf(this).setTemp(keyOrMap, value, ttl);
  }

  /** Version 2 removes the tempdata. Versions 3 and 4 remove only its mark, so the item stays. */
  unset_tempdata(keys: string | readonly string[]): void {
    itemsOf(this).change(false, (rules, view) => rules.unset(view, 'tempdata', keys));
  }

  /** Gives the session a new ID and keeps its items. The old ID always ends. Call it at login. */
  sess_regenerate(...ignored: ByVersion<[], [destroy?: boolean]>): void;
  sess_regenerate(): void {
    itemsOf(this).use().regenerate();
  }

  /** Ends the session, flashdata too, and expires the cookie. A later write starts a fresh one. */
  sess_destroy(): void {
    itemsOf(this).use().destroy();
  }

  /** Ends the session and starts an empty one. */
  sess_create(): void {
    itemsOf(this).use().create();
  }

  /** Saves now, so that the route can catch a failure or start streaming. Never required. */
  async sess_write(): Promise<void> {
    await itemsOf(this).use().write();
  }
}

showItemsInLogs(CI_Session.prototype);

// The version's calls come last in the chain, where `super.get()` finds them too.
const versionCalls: ProxyHandler<object> = {
  get(root, name, session: object): unknown {
    const isOfVersion = typeof name === 'string' && !(name in root);
    const calls = isOfVersion ? (itemsOf(session) as Items | undefined)?.handle.rules.calls : root;
    return Reflect.get(calls ?? root, name, session);
  },
};
Object.setPrototypeOf(CI_Session.prototype, new Proxy({}, versionCalls));
