import { argumentError } from '../../model/errors';
import { isMap, kindOf } from '../../model/kinds';
import { copyIn } from '../../model/values';
import { toKey } from '../arguments';
import { itemsOf } from '../items';
import type { AllUserdata, Item, ItemOrMissing, Key, Keys, SessionData } from '../session-data';
import { Version3Calls } from '../version3/calls';
import { markAll, toKeyList, toLastSecond, unmark } from '../version3/marking';
import { markedKeys, type Mark } from '../version3/marks';
import { readPath, toPath } from './paths';
import { isPhpArray, push } from './push';

/** CodeIgniter 4's names. None calls another, since a subclass may have its own under any of them. */
export class Version4Calls extends Version3Calls {
  /** A copy of the item, or `null`. Dots lead into it, and `*` is every entry: `'rows.*.id'`. */
  get<K extends Key>(key: K): ItemOrMissing<K>;
  /** A copy of all items that are neither flashdata nor tempdata. */
  get(): AllUserdata;
  get(key?: string | null): unknown {
    const items = itemsOf(this);
    if (key === undefined || key === null || key === '') return items.list('userdata');
    const item = items.get('userdata', key);
    if (item !== null) return item;
    const [first, ...rest] = toPath(toKey(key));
    // In PHP a star at the start meets __ci_last_regenerate, which is no array, and finds nothing.
    if (first === undefined || first === '*') return null;
    return rest.length > 0 ? readPath(items, first, rest) : items.get('userdata', first);
  }

  /** Stores a copy of the value. Throws a TypeError for what JSON mangles. */
  set<K extends Key>(key: K, value?: Item<K>): void;
  /** Stores all of the items or, if one is refused, none. A list gives each of its names `null`. */
  set<Given extends object>(items: (Given & Partial<SessionData>) | readonly string[]): void;
  set(data: unknown, value?: unknown): void {
    itemsOf(this).set('userdata', withoutList(data), [value]);
  }

  /** Whether the item exists and is not null. Dots have no meaning here. */
  has(key: Key): boolean {
    return itemsOf(this).isSet(key);
  }

  /** Removes one item, or a list of them. */
  remove(keys: Keys): void {
    itemsOf(this).change(false, (rules, view) => rules.unset(view, 'userdata', keys));
  }

  /** Merges into an item that is an array or an object, beside what parallel requests push. */
  push(key: Key, data: object): void {
    const name = toKey(key);
    const added = copyIn(name, data);
    if (!isPhpArray(added)) {
      throw argumentError(`push() takes a key and an array or an object, not ${kindOf(data)}.`);
    }
    push(itemsOf(this), name, added);
  }

  /** Stores a value until the next request ends. */
  setFlashdata(key: string, value?: unknown): void;
  /** Stores all of the items until the next request ends. */
  setFlashdata(items: object): void;
  setFlashdata(data: unknown, value?: unknown): void {
    itemsOf(this).set('flashdata', withoutList(data), [value]);
  }

  /** The flashdata under this key, or `null`. */
  getFlashdata(key: string): unknown;
  /** All flashdata. */
  getFlashdata(): Record<string, unknown>;
  getFlashdata(key?: string): unknown {
    return itemsOf(this).read('flashdata', key);
  }

  /** Keeps flashdata for one more request: with no key, all of it. */
  keepFlashdata(keys?: Keys): void {
    itemsOf(this).change(true, (rules, view) => rules.keep(view, keys));
  }

  /** Makes items flashdata. If one is missing or null, it marks none and gives `false`. */
  markAsFlashdata(keys: Keys): boolean {
    return super.mark_as_flash(toKeyList(keys));
  }

  /** Makes flashdata an ordinary item. */
  unmarkFlashdata(keys: Keys): void {
    unmark(itemsOf(this), keys, 'flashdata');
  }

  /** The keys that are marked as flashdata. */
  getFlashKeys(): string[] {
    return markedKeys(itemsOf(this).use().view.contents, 'flashdata');
  }

  /** Stores a value for `ttl` seconds (300). */
  setTempdata(key: string, value?: unknown, ttl?: number): void;
  /** Stores all of the items for `ttl` seconds (300). */
  setTempdata(items: object, value?: null, ttl?: number): void;
  setTempdata(data: unknown, value?: unknown, ttl?: number): void {
    const [given, lastSecond] = [withoutList(data), toLastSecond(ttl)];
    itemsOf(this).set('userdata', given, [value]);
    const keys = isMap(given) ? Object.keys(given) : [toKey(given)];
    markAll(
      itemsOf(this),
      keys.map((key) => [key, lastSecond]),
      () => true,
    );
  }

  /** The tempdata under this key, or `null`. */
  getTempdata(key: string): unknown;
  /** All tempdata that is still in time. */
  getTempdata(): Record<string, unknown>;
  getTempdata(key?: string): unknown {
    return itemsOf(this).read('tempdata', key);
  }

  /** Removes the item, with its mark. */
  removeTempdata(key: Key): void {
    itemsOf(this).change(false, (rules, view) => [
      ...rules.unset(view, 'tempdata', key),
      ...rules.unset(view, 'userdata', key),
    ]);
  }

  /**
   * Makes items tempdata for `ttl` seconds (300), or for the seconds that a map gives each key. If
   * one is missing, it marks none and gives `false`.
   */
  markAsTempdata(keys: Keys | Readonly<Record<string, number>>, ttl?: number): boolean {
    const items = itemsOf(this);
    const given: [string, unknown][] = isMap(keys)
      ? Object.entries(keys)
      : toKeyList(keys).map((key) => [key, ttl]);
    const marks = given.map(([key, own]): [string, Mark] => [
      key,
      toLastSecond(Number.isInteger(own) ? own : ttl),
    ]);
    return markAll(items, marks, (key) => items.has(key));
  }

  /** Makes tempdata an ordinary item. */
  unmarkTempdata(keys: Keys): void {
    unmark(itemsOf(this), keys, 'tempdata');
  }

  /** The keys that are marked as tempdata. */
  getTempKeys(): string[] {
    return markedKeys(itemsOf(this).use().view.contents, 'tempdata');
  }

  /**
   * `sess_destroy()`: ends the session, and expires the cookie. A callback, as express-session
   * takes one, is called once the session is gone from the store, or with the error.
   */
  destroy(callback?: (error?: Error) => void): void {
    const session = this as unknown as { sess_destroy(): void; sess_write(): Promise<void> };
    session.sess_destroy();
    if (typeof callback === 'function') session.sess_write().then(() => callback(), callback);
  }

  /** Does nothing, since no lock is held. The session is saved after the route. */
  close(): void {}
}

function withoutList(data: unknown): unknown {
  return Array.isArray(data) ? Object.fromEntries(data.map((key) => [toKey(key), null])) : data;
}
