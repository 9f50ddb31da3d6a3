import { toEntries, toKey, toKeys, toTtl } from './arguments';
import { keepFlashItem, setItem, setTempItem, unsetItem, unsetTempItem } from './changes';
import { NEW_FLASH, OLD_FLASH, type Change } from './changes';
import { argumentError, itemError } from './errors';
import type { AllUserdata, Item, ItemOrFalse, Key, SessionData } from './items';
import type { Lifecycle } from './lifecycle';
import { end, inCookie, load, save } from './seam';
import type { Admission, Commit, LoadedSession, NowOrLater } from './seam';
import { isBuiltIn, liveTempItems, unixNow } from './state';
import type { RejectionReason, SessionState } from './state';
import { copyIn, copyOut, put, type Stored } from './values';

/**
 * CodeIgniter's Session class: the type of `ctx.session`. Every call but `sess_write()` is
 * synchronous, and what it changes is saved after the route.
 */
export abstract class CI_Session {
  readonly #life: Lifecycle;

  /** The middleware makes one for each request. */
  constructor(life: Lifecycle) {
    this.#life = life;
  }

  /** Whether the items travel in the cookie. */
  abstract get [inCookie](): boolean;
  /** The session behind a genuine cookie, after any ID change that is due. */
  abstract [load](
    cookie: SessionState,
    rules: Admission,
  ): NowOrLater<LoadedSession | RejectionReason>;
  /** The session as it was stored, or undefined if another request has ended it. */
  abstract [save](session: LoadedSession, commit: Commit): NowOrLater<LoadedSession | undefined>;
  abstract [end](session: LoadedSession): NowOrLater<void>;

  /** A copy of the item, or `false` when it is missing or null. */
  userdata<K extends Key>(key: K): ItemOrFalse<K>;
  /** The same as `all_userdata()`. */
  userdata(): AllUserdata;
  userdata(key?: string): unknown {
    return key === undefined ? this.all_userdata() : orFalse(this.#item(toKey(key)));
  }

  /** Whether the item exists and is not null. */
  has_userdata(key: Key): boolean {
    return copyOut(this.#item(toKey(key)) ?? null) !== null;
  }

  /** A copy of the built-in items, your own, and flashdata under its stored keys. */
  all_userdata(): AllUserdata {
    const { state } = this.#life;
    const all: Record<string, unknown> = { ...state?.builtIns };
    for (const [key, value] of state?.contents.items ?? []) put(all, key, copyOut(value));
    return all;
  }

  /** Stores a copy of the value, or the empty string. Throws a TypeError for what JSON mangles. */
  set_userdata<K extends Key>(key: K, value?: Item<K>): void;
  /** Stores all of the items or, if one is refused, none. */
  set_userdata<Items extends object>(items: Items & Partial<SessionData>): void;
  set_userdata(keyOrMap: unknown, ...value: unknown[]): void {
    this.#set('', toEntries(keyOrMap, value));
  }

  /** Removes one key, a list of keys, or the keys of a map. Built-in items stay. */
  unset_userdata(keys: Key | readonly Key[] | object): void {
    const own = toKeys(keys).filter((key) => !isBuiltIn(key));
    this.#life.change(own.map(unsetItem), false);
  }

  /** What the previous request flashed under this key, or `false`. */
  flashdata(key: string): unknown;
  /** All that the previous request flashed. */
  flashdata(): Record<string, unknown>;
  flashdata(key?: string): unknown {
    if (key !== undefined) return orFalse(this.#item(OLD_FLASH + toKey(key)));
    const all: Record<string, unknown> = {};
    for (const [name, value] of this.#life.state?.contents.items ?? []) {
      if (name.startsWith(OLD_FLASH)) put(all, name.slice(OLD_FLASH.length), copyOut(value));
    }
    return all;
  }

  /** Stores a value for the next request only. This request cannot read it back. */
  set_flashdata(key: string, value?: unknown): void;
  /** Stores all of the items for the next request or, if one is refused, none. */
  set_flashdata(items: object): void;
  set_flashdata(keyOrMap: unknown, ...value: unknown[]): void {
    this.#set(NEW_FLASH, toEntries(keyOrMap, value));
  }

  /** Keeps flashdata for one more request. Does nothing for a missing key. */
  keep_flashdata(keys: string | readonly string[]): void {
    const changes = toKeys(keys).flatMap((key) => {
      const value = this.#item(OLD_FLASH + key);
      return value === undefined ? [] : keepFlashItem(key, value);
    });
    this.#life.change(changes, true);
  }

  /** The tempdata under this key, or `false` when it is missing, null or out of time. */
  tempdata(key: string): unknown;
  /** All tempdata that is still in time. */
  tempdata(): Record<string, unknown>;
  tempdata(key?: string): unknown {
    const { state } = this.#life;
    const live = state ? liveTempItems(state.contents) : [];
    if (key !== undefined) return orFalse(new Map(live).get(toKey(key))?.[0]);
    return Object.fromEntries(live.map(([name, [value]]) => [name, copyOut(value)]));
  }

  /** Stores a value for `ttl` seconds (300). Only `tempdata()` reads it. */
  set_tempdata(key: string, value: unknown, ttl?: number): void;
  /** Stores all of the items for `ttl` seconds (300) or, if one is refused, none. */
  set_tempdata(items: object, value?: null, ttl?: number): void;
  set_tempdata(keyOrMap: unknown, value?: unknown, ttl?: number): void {
    if (typeof keyOrMap === 'object' && typeof value === 'number' && ttl === undefined) {
      throw argumentError('The ttl is the third argument: set_tempdata(items, null, ttl).');
    }
    const lastSecond = unixNow() + toTtl(ttl);
    const changes = toEntries(keyOrMap, [value]).map(([key, given]) =>
      setTempItem(key, [copyIn(key, given), lastSecond]),
    );
    this.#life.change(changes, true);
  }

  /** Removes tempdata before its time is up. */
  unset_tempdata(keys: string | readonly string[]): void {
    this.#life.change(toKeys(keys).map(unsetTempItem), false);
  }

  /** Gives the session a new ID and keeps its items. The old ID ends with no grace. Call it at login. */
  sess_regenerate(): void {
    this.#life.regenerate();
  }

  /** Ends the session, flashdata too, and expires the cookie. A later write starts a fresh one. */
  sess_destroy(): void {
    this.#life.destroy();
  }

  /** Ends the session and starts an empty one. */
  sess_create(): void {
    this.#life.create();
  }

  /** Saves now, so that the route can catch a failure or start streaming. Never required. */
  async sess_write(): Promise<void> {
    await this.#life.write();
  }

  #item(key: string): Stored | undefined {
    const { state } = this.#life;
    return isBuiltIn(key) ? state?.builtIns[key] : state?.contents.items.get(key);
  }

  #set(prefix: string, entries: [string, unknown][]): void {
    const changes: Change[] = [];
    for (const [name, value] of entries) {
      const key = prefix + name;
      if (!isBuiltIn(key)) {
        changes.push(setItem(key, this.#life.runtime.format.admit(key, copyIn(name, value))));
      } else if (value !== this.#item(key)) {
        throw itemError(
          key,
          'it is built in and read-only. Use another key, or sess_regenerate() for a new ID.',
        );
      }
    }
    this.#life.change(changes, true);
  }

  static {
    // An assignment to an unknown property walks the prototype chain, and ends up here.
    const guard: ProxyHandler<object> = {
      set(target, key, value, receiver: object) {
        const isReady = #life in receiver && receiver.#life.session === receiver;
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

function orFalse(value: Stored | undefined): unknown {
  return value === undefined ? false : (copyOut(value) ?? false);
}
