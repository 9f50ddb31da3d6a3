import { argumentError } from '../model/errors';
import { copyOut, put, type Stored } from '../model/values';
import { toEntries, toKey } from './arguments';
import type { ItemKind, SessionHandle } from './item-rules';
import type { AllUserdata, Item, ItemOrFalse, Key, SessionData } from './session-data';

/**
 * CodeIgniter's Session class: the type of `ctx.session`. Every call but `sess_write()` is
 * synchronous, and what it changes is saved after the route.
 */
export abstract class CI_Session {
  readonly #handle: SessionHandle;

  /** The middleware makes one for each request. */
  constructor(handle: SessionHandle) {
    this.#handle = handle;
  }

  /** A copy of the item, or `false` when it is missing or null. */
  userdata<K extends Key>(key: K): ItemOrFalse<K>;
  /** The same as `all_userdata()`. */
  userdata(): AllUserdata;
  userdata(key?: string): unknown {
    return key === undefined ? this.all_userdata() : this.#read('userdata', key);
  }

  /** Whether the item exists and is not null. */
  has_userdata(key: Key): boolean {
    return copyOut(this.#get('userdata', key) ?? null) !== null;
  }

  /** A copy of the built-in items, your own, and flashdata under its stored keys. */
  all_userdata(): AllUserdata {
    return this.#list('userdata');
  }

  /** Stores a copy of the value, or the empty string. Throws a TypeError for what JSON mangles. */
  set_userdata<K extends Key>(key: K, value?: Item<K>): void;
  /** Stores all of the items or, if one is refused, none. */
  set_userdata<Items extends object>(items: Items & Partial<SessionData>): void;
  set_userdata(keyOrMap: unknown, ...value: unknown[]): void {
    this.#set('userdata', keyOrMap, value);
  }

  /** Removes one key, a list of keys, or the keys of a map. Built-in items stay. */
  unset_userdata(keys: Key | readonly Key[] | object): void {
    this.#handle.change(this.#handle.rules.unset('userdata', keys), false);
  }

  /** What the previous request flashed under this key, or `false`. */
  flashdata(key: string): unknown;
  /** All that the previous request flashed. */
  flashdata(): Record<string, unknown>;
  flashdata(key?: string): unknown {
    return key === undefined ? this.#list('flashdata') : this.#read('flashdata', key);
  }

  /** Stores a value for the next request only. This request cannot read it back. */
  set_flashdata(key: string, value?: unknown): void;
  /** Stores all of the items for the next request or, if one is refused, none. */
  set_flashdata(items: object): void;
  set_flashdata(keyOrMap: unknown, ...value: unknown[]): void {
    this.#set('flashdata', keyOrMap, value);
  }

  /** Keeps flashdata for one more request: with no key, all of it. Does nothing for a missing key. */
  keep_flashdata(keys?: string | readonly string[]): void {
    const { rules, view } = this.#handle;
    this.#handle.change(rules.keep(view, keys), true);
  }

  /** The tempdata under this key, or `false` when it is missing, null or out of time. */
  tempdata(key: string): unknown;
  /** All tempdata that is still in time. */
  tempdata(): Record<string, unknown>;
  tempdata(key?: string): unknown {
    return key === undefined ? this.#list('tempdata') : this.#read('tempdata', key);
  }

  /** Stores a value for `ttl` seconds (300). Only `tempdata()` reads it. */
  set_tempdata(key: string, value: unknown, ttl?: number): void;
  /** Stores all of the items for `ttl` seconds (300) or, if one is refused, none. */
  set_tempdata(items: object, value?: null, ttl?: number): void;
  set_tempdata(keyOrMap: unknown, value?: unknown, ttl?: number): void {
    const { rules, view } = this.#handle;
    this.#handle.change(rules.setTemp(view, keyOrMap, value, ttl), true);
  }

  /** Removes tempdata before its time is up. */
  unset_tempdata(keys: string | readonly string[]): void {
    this.#handle.change(this.#handle.rules.unset('tempdata', keys), false);
  }

  /** Gives the session a new ID and keeps its items. The old ID ends with no grace. Call it at login. */
  sess_regenerate(): void {
    this.#handle.regenerate();
  }

  /** Ends the session, flashdata too, and expires the cookie. A later write starts a fresh one. */
  sess_destroy(): void {
    this.#handle.destroy();
  }

  /** Ends the session and starts an empty one. */
  sess_create(): void {
    this.#handle.create();
  }

  /** Saves now, so that the route can catch a failure or start streaming. Never required. */
  async sess_write(): Promise<void> {
    await this.#handle.write();
  }

  #get(kind: ItemKind, key: unknown): Stored | undefined {
    return this.#handle.rules.get(this.#handle.view, kind, toKey(key));
  }

  #read(kind: ItemKind, key: unknown): unknown {
    return copyOut(this.#get(kind, key) ?? null) ?? this.#handle.rules.missing;
  }

  #list(kind: ItemKind): Record<string, unknown> {
    const { rules, view } = this.#handle;
    const all: Record<string, unknown> = {};
    for (const [key, value] of rules.list(view, kind)) put(all, key, copyOut(value));
    return all;
  }

  #set(kind: 'userdata' | 'flashdata', keyOrMap: unknown, value: unknown[]): void {
    const { rules, view } = this.#handle;
    const entries = toEntries(keyOrMap, value.length > 0 ? value[0] : rules.blank);
    this.#handle.change(rules.set(view, kind, entries), true);
  }

  static {
    // An assignment to an unknown property walks the prototype chain, and ends up here.
    const guard: ProxyHandler<object> = {
      set(target, key, value, receiver: object) {
        const isReady = #handle in receiver && receiver.#handle.session === receiver;
        if (!isReady || typeof key === 'symbol') return Reflect.set(target, key, value, receiver);
        throw argumentError(
          `Assigning to ctx.session.${key} stores nothing. ` +
            `Call ctx.session.set_userdata(${JSON.stringify(key)}, value).`,
        );
      },
    };
    Object.setPrototypeOf(CI_Session.prototype, new Proxy({}, guard));
  }
}
