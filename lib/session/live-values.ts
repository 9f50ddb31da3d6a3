import { setItem } from '../model/changes';
import { copyIn } from '../model/copy-in';
import { copyOut, isMap, isSame, OversizedValue, setOwn } from '../model/values';
import type { CopiedValue, Json, StoredValue } from '../model/values';
import type { SessionRequest } from './item-rules';

/*
 * A live value is an object or array that a route read from a property, or assigned to one, as in
 * `ctx.session.cart`. The route may edit it at any depth, and the edit is saved.
 *
 * Live values are plain objects, so nothing reports an edit. The steps are:
 *
 * 1. When the route reads or assigns the property, we start to track the object.
 * 2. Before a call reads that item, and before each save, we compare the object's JSON with what it
 *    was. If they differ, we write the object back, which means that we set the item to a copy.
 * 3. When the item is replaced or removed, we stop tracking the object.
 * 4. When `update_userdata()` or `push()` changes the item, we put the result into the object. If
 *    we may not write into it, the object is outdated: its later edits are merged into the item.
 *
 * What must stay true:
 * - We never write into an object that the app gave us, or that is part of another item. It may be
 *   a constant that all users share.
 * - An edit that the route makes to an object is saved, unless the item was set or removed since.
 */

interface LiveValue {
  readonly value: object;
  /** Whether we made the object by copying the item, or the route assigned it. */
  readonly source: 'copied' | 'assigned';
  /** The item that the object belongs to. Any other value under its key means it was replaced. */
  item: StoredValue | undefined;
  /** The object's JSON when it last matched the item. If undefined, the item's own JSON applies. */
  syncedJson?: string;
  /** The object's JSON at the last write-back attempt, so that a refused value fails only once. */
  attemptedJson?: string;
}

/** An object that was live until its item was updated, and that we may not write into. */
interface OutdatedValue {
  readonly value: object;
  /** The object's JSON without the edits that have yet to be merged into the item. */
  baseJson: string;
}

/** Stands for the JSON of a value that cannot be stored. No real JSON is equal to it. */
const INVALID_JSON = '';
/** Stands for the JSON of a value that is too large to copy. */
const OVERSIZED_JSON = 'oversized';

/** The live values of one request. */
export class LiveValues {
  readonly #live = new Map<string, LiveValue>();
  readonly #outdated = new Map<string, OutdatedValue>();

  readonly #request: SessionRequest;

  constructor(request: SessionRequest) {
    this.#request = request;
  }

  /** Returns an item's live value, or undefined if it has none. */
  get(key: string): object | undefined {
    return this.#revalidate(key)?.value;
  }

  /** Returns an item's live value, but only if we may write into it. */
  getWritable(key: string): object | undefined {
    const live = this.#revalidate(key);
    if (!live || !isOurWritableCopy(live)) return undefined;
    return this.#isInAnotherItem(key, live.value) ? undefined : live.value;
  }

  /** Tracks a copy of an item, which the caller is about to hand to the route. */
  trackCopy(key: string, copy: object): void {
    this.#live.set(key, { value: copy, source: 'copied', item: this.#getItem(key) });
  }

  /** Tracks an object that the route has just assigned. `json` is what the item was set to. */
  trackAssigned(key: string, value: object, json: CopiedValue): void {
    this.#outdated.delete(key);
    const syncedJson = jsonOf(json);
    this.#live.set(key, { value, source: 'assigned', item: this.#getItem(key), syncedJson });
  }

  /** Whether the route has made an edit that we have not yet tried to write back. */
  hasEdits(): boolean {
    for (const key of this.#live.keys()) {
      const live = this.#revalidate(key);
      if (!live) continue;
      const json = this.#toJsonText(key, live.value);
      const lastJson = live.attemptedJson ?? syncedJsonOf(live);
      if (json !== lastJson) return true;
    }
    for (const [key, { value, baseJson }] of this.#outdated) {
      if (this.#toJsonText(key, value) !== baseJson) return true;
    }
    return false;
  }

  /** Brings one item up to date with the route's edits. It throws if the value cannot be stored. */
  writeBack(key: string): void {
    this.#writeBackLive(key);
    this.#writeBackOutdated(key);
  }

  /** Brings every item up to date with the route's edits. It throws as `writeBack()` does. */
  writeBackAll(): void {
    const keys = [...this.#live.keys(), ...this.#outdated.keys()];
    for (const key of keys) this.writeBack(key);
  }

  /** Call this after setting items. An object stays live only if its item was set to equal data. */
  afterSet(keys: readonly string[]): void {
    for (const key of keys) {
      this.#revalidate(key);
      this.#outdated.delete(key);
    }
  }

  /** Call this after adding the same entries to an item and to its `getWritable()` value. */
  afterAppend(key: string): void {
    const live = this.#live.get(key)!;
    this.trackCopy(key, live.value);
  }

  /** Call this after `update_userdata()` or `push()`. It is step 4 at the top of this file. */
  afterUpdate(key: string): void {
    const live = this.#live.get(key);
    if (!live) return;
    this.#live.delete(key);
    const { value } = live;
    const item = this.#getItem(key) ?? null;
    if (item instanceof OversizedValue) return;
    const result = copyOut(item);
    if (typeof result !== 'object' || result === null) return;
    if (Array.isArray(result) !== Array.isArray(value)) return;
    if (this.#isInAnotherItem(key, value)) return;
    if (isOurWritableCopy(live)) {
      replaceEntries(value, result);
      this.trackCopy(key, value);
    } else {
      // The object was written back just before the update, so it has no edits left to merge.
      this.#outdated.set(key, { value, baseJson: this.#toJsonText(key, value) });
    }
  }

  /** Returns an item's live value, or stops tracking it if the item was replaced or removed. */
  #revalidate(key: string): LiveValue | undefined {
    const live = this.#live.get(key);
    if (!live) return undefined;
    const item = this.#getItem(key);
    if (item === live.item) return live;
    const json = this.#toJsonText(key, live.value);
    if (item instanceof OversizedValue || json !== JSON.stringify(item)) {
      this.#live.delete(key);
      return undefined;
    }
    // The item was replaced by equal data, so the object still belongs to it.
    live.item = item;
    live.syncedJson = json;
    live.attemptedJson = json;
    return live;
  }

  #writeBackLive(key: string): void {
    const live = this.#revalidate(key);
    if (!live) return;
    const json = this.#toJsonText(key, live.value);
    live.attemptedJson = json;
    if (json === syncedJsonOf(live)) return;
    this.#setItem(key, copyIn(key, live.value, this.#request.sizeLimit));
    live.item = this.#getItem(key);
    live.syncedJson = live.attemptedJson;
  }

  /** The route still has the object from before an update. Its edits go on top of that update. */
  #writeBackOutdated(key: string): void {
    const outdated = this.#outdated.get(key);
    if (!outdated || this.#toJsonText(key, outdated.value) === outdated.baseJson) return;
    const item = this.#getItem(key);
    if (item === undefined || this.#isInAnotherItem(key, outdated.value)) {
      this.#outdated.delete(key);
      return;
    }
    const before = JSON.parse(outdated.baseJson) as Json;
    const after = copyIn(key, outdated.value, this.#request.sizeLimit);
    if (after instanceof OversizedValue) {
      this.#outdated.delete(key);
      return this.#setItem(key, after);
    }
    const merged = mergeEdits(before, after, copyOut(item));
    this.#setItem(key, merged);
    outdated.baseJson = JSON.stringify(after);
    // The route may have read the property again, and that object needs the result too.
    this.afterUpdate(key);
  }

  #isInAnotherItem(key: string, value: object): boolean {
    for (const [otherKey, other] of this.#live) {
      if (otherKey !== key && contains(other.value, value, new Set())) return true;
    }
    return false;
  }

  #getItem(key: string): StoredValue | undefined {
    return this.#request.view.contents.items.get(key);
  }

  /** Returns the JSON that would be stored for a value, or `INVALID_JSON` if it would be refused. */
  #toJsonText(key: string, value: object): string {
    try {
      return jsonOf(copyIn(key, value, this.#request.sizeLimit));
    } catch {
      return INVALID_JSON;
    }
  }

  #setItem(key: string, value: CopiedValue): void {
    const change = setItem(this.#request.view.contents, key, value);
    this.#request.replace([key], [change]);
  }
}

/** Whether we made the object, and the route has not frozen or sealed it since. */
function isOurWritableCopy(live: LiveValue): boolean {
  return live.source === 'copied' && Object.isExtensible(live.value);
}

function syncedJsonOf(live: LiveValue): string {
  live.syncedJson ??= jsonOf(live.item);
  return live.syncedJson;
}

function jsonOf(value: StoredValue | undefined): string {
  return value instanceof OversizedValue ? OVERSIZED_JSON : JSON.stringify(value);
}

function contains(outer: unknown, inner: object, visited: Set<unknown>): boolean {
  if (outer === inner) return true;
  if (typeof outer !== 'object' || outer === null || visited.has(outer)) return false;
  visited.add(outer);
  return Object.values(outer).some((entry) => contains(entry, inner, visited));
}

/** Gives `target` the entries of `source`. Objects nested in `target` are not changed. */
function replaceEntries(target: object, source: object): void {
  const entries = target as Record<string, unknown>;
  if (Array.isArray(target)) target.length = 0;
  for (const name of Object.keys(target)) delete entries[name];
  for (const [name, entry] of Object.entries(source)) setOwn(entries, name, entry);
}

type JsonObject = Record<string, Json>;

/**
 * A three-way merge: applies to `current` the edits that turned `before` into `after`. Where both
 * sides changed the same thing, `after` wins, because it is the later write.
 */
function mergeEdits(before: Json, after: Json, current: Json): Json {
  if (isSame(before, after)) return current;
  if (Array.isArray(before) && Array.isArray(after) && Array.isArray(current)) {
    return mergeListEdits(before, after, current);
  }
  if (isMap(before) && isMap(after) && isMap(current)) {
    return mergeObjectEdits(before, after, current);
  }
  return after;
}

/** Two sets of edits to a list can be combined only if one of them did nothing but append. */
function mergeListEdits(before: Json[], after: Json[], current: Json[]): Json {
  const { length } = before;
  const startsAsBefore = (list: Json[]): boolean => isSame(list.slice(0, length), before);
  if (startsAsBefore(after)) return [...current, ...after.slice(length)];
  if (startsAsBefore(current)) return [...after, ...current.slice(length)];
  return after;
}

function mergeObjectEdits(before: JsonObject, after: JsonObject, current: JsonObject): Json {
  const oldEntries = new Map(Object.entries(before));
  const result = new Map(Object.entries(current));
  for (const name of oldEntries.keys()) {
    if (!Object.hasOwn(after, name)) result.delete(name);
  }
  for (const [name, entry] of Object.entries(after)) {
    const old = oldEntries.get(name);
    if (isSame(old, entry)) continue;
    const currentEntry = result.get(name) ?? null;
    const merged = old === undefined ? entry : mergeEdits(old, entry, currentEntry);
    result.set(name, merged);
  }
  return Object.fromEntries(result);
}
