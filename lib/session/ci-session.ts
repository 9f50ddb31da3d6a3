import type { Settings } from '../config/settings';
import type { ByVersion } from '../config/version';
import { configError } from '../model/errors';
import type { Repository } from '../storage/repository';
import type { CommonCalls, LifetimeCalls } from './common-calls';
import { itemsOf, type Items } from './items';
import { SessionProxyHandler, showItemsInLogs } from './properties';
import type { AllUserdata, Item, ItemOrMissing, Key, Keys, SessionData } from './session-data';
import type {
  AllIn,
  FoundIn,
  KeyIn,
  SessionFlashdata,
  SessionTempdata,
  ValueIn,
} from './session-data';
import type { Version3Calls } from './version3/calls';
import type { Version4Calls } from './version4/calls';

/*
 * One class serves every `ci_version`, although each version has methods of its own. Two Proxies
 * make that work. `ctx.session.name` is looked up in these steps:
 *
 * 1. The constructor's Proxy (properties.ts) decides whether the name is a member or an item.
 * 2. A member is looked up as usual: on the instance, on its subclasses, and on `CI_Session`.
 * 3. If none of those has it, the lookup reaches the Proxy at the end of this file. That one is the
 *    prototype of `CI_Session.prototype`, and supplies the methods of the session's version.
 *
 * What must stay true:
 * - No version's methods are put on a shared prototype. One process may run several versions, and
 *   a name such as `get` is free for an item under versions 2 and 3.
 * - A subclass's member comes before a version's method, and can call it, as in `super.get()`.
 */

/**
 * The key of an index signature that matches only `Name`. A subclass may declare a member of that
 * name with any type, which TypeScript would refuse if the base class had it as a member.
 */
export type IndexKey<Name> = Name extends string ? `${Name}${string}` & `${string}${Name}` : never;

/**
 * The key of a driver's hook. As a symbol, it takes no name from an item or from a user's subclass.
 * A hook is a static field, since V8 is slower to construct a class whose static method has such a key.
 */
export const OPEN_REPOSITORY = Symbol('openRepository');

export interface HasSessionId {
  /** The session's ID, unless an item has this name. */
  readonly session_id: string;
}

/* eslint-disable @typescript-eslint/no-explicit-any,
   @typescript-eslint/no-unsafe-declaration-merging -- the version's calls are found at run time */
type Reserved<Names> = { [name in IndexKey<Names>]: any };
export interface CI_Session
  extends
    Reserved<keyof LifetimeCalls>,
    ByVersion<
      Reserved<keyof CommonCalls | 'session_id'>,
      Version3Calls & HasSessionId,
      Version4Calls & HasSessionId
    > {}

/**
 * CodeIgniter's Session class, and the class of `ctx.session`. Only `sess_write()` and `save()` are
 * asynchronous. What the other calls change is saved after the route.
 *
 * @example
 * ctx.session.set_userdata('user_id', 7);
 * ctx.session.userdata('user_id'); // 7
 */
export abstract class CI_Session {
  /**
   * The one thing that a driver supplies: the repository that loads, saves and ends its sessions.
   * `ciSession()` calls this once for each set-up. `users` is for a site with `sess_user_key`. An
   * app's own driver inherits this from `StoreDriver`, and supplies only `openStore()`.
   * @internal
   */
  static readonly [OPEN_REPOSITORY]: (settings: Settings, users?: never) => Repository = () => {
    throw notADriverError();
  };

  /** The middleware constructs one for each request. A subclass passes `items` on to `super()`. */
  constructor(items: Items) {
    // Returning the Proxy makes it a subclass's `this`, so that private fields work through it.
    return new Proxy<this>(this, new SessionProxyHandler(items));
  }

  /**
   * Returns a copy of an item. Changing the copy saves nothing until you call `set_userdata()`.
   * A missing or null item is `false` in version 2, and `null` in versions 3 and 4.
   *
   * @example
   * const cart = ctx.session.userdata('cart') || [];
   */
  userdata<K extends Key>(key: K): ItemOrMissing<K>;
  /** Returns a copy of the items, as `all_userdata()` does. */
  userdata(): AllUserdata;
  userdata(key?: string): unknown {
    return key === undefined ? this.all_userdata() : itemsOf(this).read('userdata', key);
  }

  /** Returns whether an item exists and is not null. */
  has_userdata(key: Key): boolean {
    return itemsOf(this).isSet(key);
  }

  /**
   * Returns a copy of the items. Version 2 includes the built-in items, and flashdata under keys
   * such as `flash:old:notice`. Versions 3 and 4 leave out flashdata, tempdata and `__ci_` keys.
   */
  all_userdata(): AllUserdata {
    return itemsOf(this).getAll('userdata');
  }

  /**
   * Stores a copy of a value. With no value, it stores `''` in version 2, and `null` in 3 and 4.
   *
   * @throws A TypeError if JSON cannot hold the value, as with a Map, a Buffer or `NaN`.
   * @example
   * ctx.session.set_userdata('user_id', 7);
   */
  set_userdata<K extends Key>(key: K, value?: Item<K>): void;
  /**
   * Stores several items. If one value is refused, it throws and stores none.
   *
   * @example
   * ctx.session.set_userdata({ user_id: 7, role: 'editor' });
   */
  set_userdata<Given extends object>(items: Given & Partial<SessionData>): void;
  set_userdata(keyOrMap: unknown, ...rest: unknown[]): void {
    const items = itemsOf(this);
    const value = rest.length > 0 ? rest[0] : items.request.rules.defaultValue;
    items.set('userdata', keyOrMap, value);
  }

  /**
   * Removes one item, or an array of them. A missing item is ignored. Version 2 also accepts an
   * object, and removes the items that its keys name.
   */
  unset_userdata(keys: Keys | ByVersion<object, never>): void {
    itemsOf(this).unset('userdata', keys);
  }

  /**
   * Returns a copy of the flashdata under a key. Reading does not remove it. Missing flashdata is
   * `false` in version 2, and `null` in versions 3 and 4.
   */
  flashdata<K extends KeyIn<SessionFlashdata>>(key: K): FoundIn<SessionFlashdata, K>;
  /** Returns a copy of all flashdata, or `{}` if there is none. */
  flashdata(): AllIn<SessionFlashdata>;
  flashdata(key?: string): unknown {
    return itemsOf(this).read('flashdata', key);
  }

  /**
   * Stores a value for the next request, after which it is removed. In versions 3 and 4 the current
   * request can read it too.
   *
   * @example
   * ctx.session.set_flashdata('notice', 'Saved.');
   * ctx.redirect('/'); // There, flashdata('notice') is 'Saved.'
   */
  set_flashdata<K extends KeyIn<SessionFlashdata>>(
    key: K,
    value?: ValueIn<SessionFlashdata, K>,
  ): void;
  /** Stores several items as flashdata. If one value is refused, it throws and stores none. */
  set_flashdata<Given extends object>(items: Given & Partial<SessionFlashdata>): void;
  set_flashdata(keyOrMap: unknown, ...rest: unknown[]): void {
    const items = itemsOf(this);
    const value = rest.length > 0 ? rest[0] : items.request.rules.defaultValue;
    items.set('flashdata', keyOrMap, value);
  }

  /**
   * Keeps flashdata for one more request. With no key, it keeps all flashdata. If a key is missing,
   * version 2 keeps the others, and versions 3 and 4 keep none.
   */
  keep_flashdata(keys?: string | readonly string[]): void {
    itemsOf(this).keepFlashdata(keys);
  }

  /**
   * Returns a copy of the tempdata under a key. Missing or expired tempdata is `false` in version
   * 2, and `null` in versions 3 and 4.
   */
  tempdata<K extends KeyIn<SessionTempdata>>(key: K): FoundIn<SessionTempdata, K>;
  /** Returns a copy of all tempdata that has not expired, or `{}` if there is none. */
  tempdata(): AllIn<SessionTempdata>;
  tempdata(key?: string): unknown {
    return itemsOf(this).read('tempdata', key);
  }

  /**
   * Stores a value for `ttl` seconds, 300 by default. In version 2, only `tempdata()` can read it.
   *
   * @example
   * ctx.session.set_tempdata('sms_code', '493817', 600);
   */
  set_tempdata<K extends KeyIn<SessionTempdata>>(
    key: K,
    value: ValueIn<SessionTempdata, K>,
    ttl?: number,
  ): void;
  /**
   * Stores several items for `ttl` seconds, 300 by default. If one value is refused, it throws and
   * stores none.
   *
   * @example
   * ctx.session.set_tempdata({ sms_code: '493817', tries: 0 }, null, 600);
   */
  set_tempdata<Given extends object>(
    items: Given & Partial<SessionTempdata>,
    value?: null,
    ttl?: number,
  ): void;
  set_tempdata(keyOrMap: unknown, value?: unknown, ttl?: number): void {
    itemsOf(this).setTempdata(keyOrMap, value, ttl);
  }

  /**
   * In version 2, removes tempdata. In versions 3 and 4, removes only the time limit, so the value
   * stays as an ordinary item. A missing key is ignored.
   */
  unset_tempdata(keys: string | readonly string[]): void {
    itemsOf(this).unset('tempdata', keys);
  }

  /**
   * Gives the session a new ID and keeps its items. Call it at login. On a server-side driver the
   * old ID always stops working, so the `destroy` argument of versions 3 and 4 is ignored. On the
   * cookie driver, a copy of the old cookie still opens the old items until it expires.
   *
   * @example
   * ctx.session.sess_regenerate();
   * ctx.session.set_userdata('user_id', user.id);
   */
  sess_regenerate(...ignored: ByVersion<[], [destroy?: boolean]>): void;
  sess_regenerate(): void {
    itemsOf(this).use().regenerate();
  }

  /**
   * Ends the session, with its flashdata, and expires the cookie. Call it at logout. Storing an
   * item afterwards starts a new session.
   */
  sess_destroy(): void {
    itemsOf(this).use().destroy();
  }

  /** Ends the session, and starts an empty one with a new ID. */
  sess_create(): void {
    itemsOf(this).use().create();
  }

  /**
   * Saves the session now, and rejects if that fails. The middleware saves after the route anyway,
   * so call this only to catch a failure yourself, or before you start streaming a response.
   */
  async sess_write(): Promise<void> {
    await itemsOf(this).use().write();
  }
}

export function notADriverError(): Error {
  return configError(
    'A class given as sess_driver must extend CookieDriver, DatabaseDriver, RedisDriver or FilesDriver, ' +
      'or extend StoreDriver and have a static openStore().',
  );
}

showItemsInLogs(CI_Session.prototype);

/** Step 3 at the top of this file. `target` is `{}`, and so supplies what every object inherits. */
const versionCallsHandler: ProxyHandler<object> = {
  get(target, name, session: object): unknown {
    if (typeof name === 'symbol' || name in target) return Reflect.get(target, name, session);
    // There are no items when the name is read from a prototype and not from a session.
    const items = itemsOf(session) as Items | undefined;
    const calls = items?.request.rules.calls ?? target;
    return Reflect.get(calls, name, session);
  },
};
Object.setPrototypeOf(CI_Session.prototype, new Proxy({}, versionCallsHandler));
