import type { Change } from '../model/changes';
import { copyIn } from '../model/copy-in';
import { argumentError, asRouteError, kindOf } from '../model/errors';
import type { Contents } from '../model/state';
import { copyOut, isMap, isSame, OversizedValue, peek, setOwn, type Json } from '../model/values';
import { toEntries, toKey } from './arguments';
import type { ItemKind, SessionRequest } from './item-rules';
import { LiveValues } from './live-values';

/** The property through which a session's methods reach its `Items`. */
export const ITEMS = Symbol('items');

export function itemsOf(session: object): Items {
  return (session as { [ITEMS]: Items })[ITEMS];
}

/**
 * One request's items. Calls, such as `userdata('cart')`, and properties, such as
 * `ctx.session.cart`, both go through this class, so that each sees what the other did.
 */
export class Items {
  /** While the driver's constructor runs, assigning to the session sets a field, not an item. */
  isConstructing = true;
  /** Whether the route has used the session. The response's Cache-Control depends on this. */
  isUsed = false;
  /** This is undefined until the route reads or assigns an object through a property. */
  liveValues: LiveValues | undefined;

  /** This is private so that logging a session cannot reach the settings' keys and passwords. */
  readonly #request: SessionRequest;

  constructor(request: SessionRequest) {
    this.#request = request;
  }

  /** Returns the request without counting that as a use of the session. */
  get request(): SessionRequest {
    return this.#request;
  }

  /** Returns the request, and notes that the route has used the session. */
  use(): SessionRequest {
    if (!this.isConstructing) this.isUsed = true;
    return this.#request;
  }

  /** Returns a copy of one item, or null if it is missing. */
  get(kind: ItemKind, givenKey: unknown): Json {
    const key = toKey(givenKey);
    this.liveValues?.writeBack(key);
    const { rules, view } = this.use();
    return copyOut(rules.get(view, kind, key) ?? null);
  }

  /** Returns a copy of all items of one kind. */
  getAll(kind: ItemKind): Record<string, Json> {
    this.liveValues?.writeBackAll();
    const { rules, view } = this.use();
    const all: Record<string, Json> = {};
    for (const [key, value] of rules.entries(view, kind)) setOwn(all, key, copyOut(value));
    return all;
  }

  /** Returns all items if there is no key, and otherwise the item or `missingValue`. */
  read(kind: ItemKind, key: unknown): unknown {
    const { rules } = this.#request;
    const readsAll = key === undefined || (key === null && rules.nullKeyReadsAll);
    if (readsAll) return this.getAll(kind);
    return this.get(kind, key) ?? rules.missingValue;
  }

  /** Whether an item exists, even if it is null. */
  has(key: string): boolean {
    const { rules, view } = this.use();
    return rules.get(view, 'userdata', key) !== undefined;
  }

  /** Whether an item exists and is not null, like PHP's `isset()`. */
  isSet(key: unknown): boolean {
    const { rules, view } = this.use();
    const stored = rules.get(view, 'userdata', toKey(key));
    return stored instanceof OversizedValue || peek(stored) !== null;
  }

  set(kind: 'userdata' | 'flashdata', keyOrMap: unknown, value: unknown): void {
    const entries = toEntries(keyOrMap, value);
    const request = this.use();
    const changes = request.rules.set(request.view, kind, entries, request.sizeLimit);
    const keys = entries.map(([key]) => key);
    if (kind === 'userdata') request.replace(keys, changes);
    else request.apply(changes);
    this.liveValues?.afterSet(keys);
  }

  setTempdata(keyOrMap: unknown, value: unknown, ttl: unknown): void {
    const request = this.use();
    const changes = request.rules.setTempdata(
      request.view,
      keyOrMap,
      value,
      ttl,
      request.sizeLimit,
    );
    request.apply(changes);
    this.liveValues?.afterSet(isMap(keyOrMap) ? Object.keys(keyOrMap) : [toKey(keyOrMap)]);
  }

  unset(kind: 'userdata' | 'tempdata', keys: unknown): void {
    const request = this.use();
    const changes = request.rules.unset(request.view, kind, keys);
    request.applyIfStarted(changes);
  }

  keepFlashdata(keys: unknown): void {
    const request = this.use();
    const changes = request.rules.keepFlashdata(request.view, keys);
    request.apply(changes);
  }

  /**
   * Sets an item to `updater(current)`. If the save finds that a parallel request has changed the
   * item, `updater` runs again on that request's value.
   */
  update(key: string, updater: (current: unknown) => unknown): void {
    if (typeof updater !== 'function') {
      throw argumentError(`update_userdata() takes a key and a function, not ${kindOf(updater)}.`);
    }
    this.liveValues?.writeBack(key);
    const request = this.use();
    const { rules, view } = request;
    const runUpdater = (contents: Contents): Change[] => {
      const currentView = { builtIns: view.builtIns, contents };
      const current = copyOut(rules.get(currentView, 'userdata', key) ?? null);
      const updated = updater(current ?? rules.missingValue);
      return rules.set(currentView, 'userdata', [[key, updated]], request.sizeLimit);
    };
    const original = view.contents.items.get(key);
    const firstChanges = runUpdater(view.contents);
    const updateItem: Change = (contents) => {
      const isUnchanged = isSame(contents.items.get(key), original);
      const changes = isUnchanged ? firstChanges : asRouteError(() => runUpdater(contents));
      for (const change of changes) change(contents);
    };
    request.apply(firstChanges.length > 0 ? [updateItem] : []);
    this.liveValues?.afterUpdate(key);
  }

  /** Reads `ctx.session[key]`. A missing item is undefined, and an object becomes a live value. */
  getProperty(key: string): unknown {
    const liveValue = this.liveValues?.get(key);
    if (liveValue) return liveValue;
    // The route may have edited an outdated live value of this item.
    this.liveValues?.writeBack(key);
    const { rules, view, isReadOnly } = this.use();
    const stored = rules.get(view, 'userdata', key);
    if (stored === undefined) return undefined;
    const value = copyOut(stored);
    if (typeof value !== 'object' || value === null) return value;
    if (isReadOnly) return deepFreeze(value);
    this.liveValues ??= new LiveValues(this.#request);
    this.liveValues.trackCopy(key, value);
    return value;
  }

  /** Assigns `ctx.session[key]`. Undefined deletes the item, and an object becomes a live value. */
  setProperty(key: string, value: unknown): void {
    if (value === undefined) return this.deleteProperty(key);
    const { sizeLimit } = this.#request;
    const json = copyIn(key, value, sizeLimit);
    const request = this.use();
    const { rules, view } = request;
    const isUnchanged = isSame(rules.get(view, 'userdata', key), json);
    const changes = isUnchanged ? [] : rules.set(view, 'userdata', [[key, json]], sizeLimit);
    request.replace([key], changes);
    if (typeof value === 'object' && typeof json === 'object' && json !== null) {
      this.liveValues ??= new LiveValues(request);
      this.liveValues.trackAssigned(key, value as object, json);
    } else {
      this.liveValues?.afterSet([key]);
    }
  }

  /** Runs `delete ctx.session[key]`. Deleting a missing item causes no save. */
  deleteProperty(key: string): void {
    const request = this.use();
    const changes = this.has(key) ? request.rules.unset(request.view, 'userdata', key) : [];
    request.applyIfStarted(changes);
  }

  /** Whether `Object.keys()` lists an item. Built-in and internal items are left out. */
  isEnumerable(key: string): boolean {
    const { rules, view } = this.use();
    return view.contents.items.has(key) && !rules.isInternalKey(key);
  }

  enumerableKeys(): string[] {
    const { items } = this.use().view.contents;
    return [...items.keys()].filter((key) => this.isEnumerable(key));
  }

  /** Returns the enumerable items for a log. This does not count as a use of the session. */
  snapshot(): Record<string, unknown> {
    const { rules, view } = this.#request;
    const all: Record<string, unknown> = {};
    for (const [key, stored] of view.contents.items) {
      if (rules.isInternalKey(key)) continue;
      const loggable = stored instanceof OversizedValue ? '(too large)' : stored;
      setOwn(all, key, this.liveValues?.get(key) ?? copyOut(loggable));
    }
    return all;
  }
}

function deepFreeze<T>(value: T): T {
  if (typeof value === 'object' && value !== null) Object.values(value).forEach(deepFreeze);
  return Object.freeze(value);
}
