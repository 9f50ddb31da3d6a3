import { copyIn } from '../../model/copy-in';
import { argumentError, kindOf } from '../../model/errors';
import { isMap, OversizedValue } from '../../model/values';
import { toKey } from '../arguments';
import { itemsOf } from '../items';
import type { AllUserdata, Item, ItemOrMissing, Key, Keys, SessionData } from '../session-data';
import type {
  AllIn,
  FoundIn,
  KeyIn,
  SessionFlashdata,
  SessionTempdata,
  ValueIn,
} from '../session-data';
import { toKeyList, toLastSecond } from '../version3/arguments';
import { Version3Calls } from '../version3/calls';
import { markedKeys, markIfAllExist, markItems, unmarkItems } from '../version3/marking';
import type { Mark } from '../version3/marks';
import { readPath, splitPath } from './paths';
import { isPhpArray, push } from './push';

/**
 * The calls that CodeIgniter 4 added. None of them calls another through `this`, because a subclass
 * may use any of these names for a member of its own.
 */
export class Version4Calls extends Version3Calls {
  /**
   * Returns a copy of an item, or `null` if it is missing. Dots in the key reach inside the item,
   * and `*` stands for every entry.
   *
   * @example
   * ctx.session.get('user.name');
   * ctx.session.get('rows.*.id'); // [4, 9]
   */
  get<K extends Key>(key: K): ItemOrMissing<K>;
  /** Returns a copy of all items that are neither flashdata nor tempdata. */
  get(): AllUserdata;
  get(key?: string | null): unknown {
    const items = itemsOf(this);
    if (key === undefined || key === null || key === '') return items.getAll('userdata');
    const item = items.get('userdata', key);
    if (item !== null) return item;
    const [itemKey, ...path] = splitPath(toKey(key));
    // In PHP a leading star finds nothing, because the item __ci_last_regenerate is not an array.
    if (itemKey === undefined || itemKey === '*') return null;
    return path.length > 0 ? readPath(items, itemKey, path) : items.get('userdata', itemKey);
  }

  /**
   * Stores a copy of a value, or `null` if there is no value. Dots in the key have no meaning here.
   *
   * @throws A TypeError if JSON cannot hold the value, as with a Map, a Buffer or `NaN`.
   * @example
   * ctx.session.set('user_id', 7);
   */
  set<K extends Key>(key: K, value?: Item<K>): void;
  /**
   * Stores several items. If one value is refused, it throws and stores none. Given an array of
   * keys, it sets each of them to `null`.
   */
  set<Given extends object>(items: (Given & Partial<SessionData>) | readonly string[]): void;
  set(data: unknown, value?: unknown): void {
    itemsOf(this).set('userdata', toKeyOrMap(data), value);
  }

  /** Returns whether an item exists and is not null. Dots in the key have no meaning here. */
  has(key: Key): boolean {
    return itemsOf(this).isSet(key);
  }

  /** Removes one item, or an array of them. A missing item is ignored. */
  remove(keys: Keys): void {
    itemsOf(this).unset('userdata', keys);
  }

  /**
   * Merges entries into an item, like PHP's `array_merge()`. What parallel requests push is kept
   * too. It does nothing if the item is missing, or is neither an array nor an object.
   *
   * @example
   * ctx.session.set('tags', ['a']);
   * ctx.session.push('tags', ['b']); // get('tags') is now ['a', 'b']
   */
  push(key: Key, data: object): void {
    const itemKey = toKey(key);
    const items = itemsOf(this);
    const added = copyIn(itemKey, data, items.request.sizeLimit);
    if (!(added instanceof OversizedValue) && !isPhpArray(added)) {
      throw argumentError(`push() takes a key and an array or an object, not ${kindOf(data)}.`);
    }
    push(items, itemKey, added);
  }

  /**
   * Stores a value for this request and the next, after which it is removed.
   *
   * @example
   * ctx.session.setFlashdata('notice', 'Saved.');
   * ctx.redirect('/'); // There, getFlashdata('notice') is 'Saved.'
   */
  setFlashdata<K extends KeyIn<SessionFlashdata>>(
    key: K,
    value?: ValueIn<SessionFlashdata, K>,
  ): void;
  /** Stores several items as flashdata. If one value is refused, it throws and stores none. */
  setFlashdata<Given extends object>(items: Given & Partial<SessionFlashdata>): void;
  setFlashdata(data: unknown, value?: unknown): void {
    itemsOf(this).set('flashdata', toKeyOrMap(data), value);
  }

  /** Returns a copy of the flashdata under a key, or `null` if there is none. */
  getFlashdata<K extends KeyIn<SessionFlashdata>>(key: K): FoundIn<SessionFlashdata, K>;
  /** Returns a copy of all flashdata, or `{}` if there is none. */
  getFlashdata(): AllIn<SessionFlashdata>;
  getFlashdata(key?: string): unknown {
    return itemsOf(this).read('flashdata', key);
  }

  /**
   * Keeps flashdata for one more request. With no key, it keeps all flashdata. If one of the keys
   * is missing or null, it keeps none.
   */
  keepFlashdata(keys?: Keys): void {
    itemsOf(this).keepFlashdata(keys);
  }

  /**
   * Turns existing items into flashdata, so that they are removed after the next request.
   *
   * @returns `true`, or `false` if an item is missing or null, in which case none is marked.
   */
  markAsFlashdata(keys: Keys): boolean {
    return super.mark_as_flash(toKeyList(keys));
  }

  /** Turns flashdata into ordinary items. A key that is not flashdata is ignored. */
  unmarkFlashdata(keys: Keys): void {
    unmarkItems(itemsOf(this), keys, 'flashdata');
  }

  /** Returns the keys that are marked as flashdata, or `[]` if there are none. */
  getFlashKeys(): string[] {
    return markedKeys(itemsOf(this), 'flashdata');
  }

  /**
   * Stores a value for `ttl` seconds, 300 by default.
   *
   * @example
   * ctx.session.setTempdata('sms_code', '493817', 600);
   */
  setTempdata<K extends KeyIn<SessionTempdata>>(
    key: K,
    value?: ValueIn<SessionTempdata, K>,
    ttl?: number,
  ): void;
  /**
   * Stores several items for `ttl` seconds, 300 by default. If one value is refused, it throws and
   * stores none.
   */
  setTempdata<Given extends object>(
    items: Given & Partial<SessionTempdata>,
    value?: null,
    ttl?: number,
  ): void;
  setTempdata(data: unknown, value?: unknown, ttl?: number): void {
    const keyOrMap = toKeyOrMap(data);
    const lastSecond = toLastSecond(ttl);
    const items = itemsOf(this);
    items.set('userdata', keyOrMap, value);
    // Unlike set_tempdata(), this call marks an item even if its value is null.
    const keys = isMap(keyOrMap) ? Object.keys(keyOrMap) : [toKey(keyOrMap)];
    const marks = keys.map((key): [string, Mark] => [key, lastSecond]);
    markItems(items, marks);
  }

  /** Returns a copy of the tempdata under a key, or `null` if it is missing or has expired. */
  getTempdata<K extends KeyIn<SessionTempdata>>(key: K): FoundIn<SessionTempdata, K>;
  /** Returns a copy of all tempdata that has not expired, or `{}` if there is none. */
  getTempdata(): AllIn<SessionTempdata>;
  getTempdata(key?: string): unknown {
    return itemsOf(this).read('tempdata', key);
  }

  /** Removes an item together with its time limit. A missing item is ignored. */
  removeTempdata(key: Key): void {
    const request = itemsOf(this).use();
    const { rules, view } = request;
    const removeMark = rules.unset(view, 'tempdata', key);
    const removeItem = rules.unset(view, 'userdata', key);
    request.applyIfStarted([...removeMark, ...removeItem]);
  }

  /**
   * Turns existing items into tempdata that lasts `ttl` seconds, 300 by default. Pass an object to
   * give each key its own number of seconds.
   *
   * @returns `true`, or `false` if an item is missing, in which case none is marked.
   * @example
   * ctx.session.markAsTempdata({ sms_code: 600, coupon: 3600 });
   */
  markAsTempdata(keys: Keys | Readonly<Record<string, number>>, ttl?: number): boolean {
    const items = itemsOf(this);
    const entries: [string, unknown][] = isMap(keys)
      ? Object.entries(keys)
      : toKeyList(keys).map((key) => [key, ttl]);
    const marks = entries.map(([key, ttlOfKey]): [string, Mark] => {
      const seconds = Number.isInteger(ttlOfKey) ? ttlOfKey : ttl;
      return [key, toLastSecond(seconds)];
    });
    return markIfAllExist(items, marks, (key) => items.has(key));
  }

  /** Turns tempdata into ordinary items. A key that is not tempdata is ignored. */
  unmarkTempdata(keys: Keys): void {
    unmarkItems(itemsOf(this), keys, 'tempdata');
  }

  /** Returns the keys that are marked as tempdata, or `[]` if there are none. */
  getTempKeys(): string[] {
    return markedKeys(itemsOf(this), 'tempdata');
  }

  /**
   * Ends the session and expires the cookie, as `sess_destroy()` does. As in express-session, the
   * callback is called once the session is gone from the store, or with the error if that fails.
   */
  destroy(callback?: (error?: Error) => void): void {
    const session = this as unknown as { sess_destroy(): void; sess_write(): Promise<void> };
    session.sess_destroy();
    if (typeof callback === 'function') session.sess_write().then(() => callback(), callback);
  }

  /**
   * Saves the session now. Under `sess_lock` it then frees the lock, so that this user's other requests
   * need not wait for the rest of the route, and returns a promise for that moment. If the save fails, so
   * does the response.
   */
  close(): void | Promise<void> {
    return itemsOf(this).request.close();
  }
}

/** Converts an array of keys to an object whose values are null. Anything else is unchanged. */
function toKeyOrMap(data: unknown): unknown {
  if (!Array.isArray(data)) return data;
  return Object.fromEntries(Array.from(data, (key) => [toKey(key), null]));
}
