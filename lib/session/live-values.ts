import { setItem } from '../model/changes';
import { copyIn, copyOut, setOwn, type Json, type StoredValue } from '../model/values';
import type { SessionHandle } from './item-rules';
import { repeatEdits } from './repeat-edits';

/*
 * A live value is an object or array that a route got from a property, or assigned to one, as in
 * `ctx.session.cart`. The route may change it at any depth, and the change is saved.
 *
 * Live values are plain objects, so nothing tells us of a change. We compare each one's JSON with
 * what it was before, whenever a call reads that item and before each save.
 *
 * What must stay true:
 * - We never write into an object that the app gave us, or that is part of another item. It may be
 *   a constant that all users share.
 * - A change that the route makes to an object is saved, unless the item was set or removed since.
 */

interface LiveValue {
  readonly value: object;
  /** Whether we made this object, by copying the item. */
  readonly isOurs: boolean;
  /** The item that it stands for. Anything else under its key means that the item was replaced. */
  stored: StoredValue | undefined;
  /** Its JSON when it last agreed with that item. Undefined means the item's own JSON. */
  agreed?: string;
  /** Its JSON at the last attempt to store it, so that a value that is refused fails only once. */
  tried?: string;
}

/** An object that was live until an update of its item, and that we could not bring up to date. */
interface OutdatedValue {
  readonly value: object;
  /** Its JSON when we last looked at it. */
  seen: string;
}

/** In place of the JSON of a value that cannot be stored. */
const NOT_JSON = '';

/** The live values of one request. */
export class LiveValues {
  readonly #values = new Map<string, LiveValue>();
  readonly #needsRewrite = new Map<string, OutdatedValue>();

  readonly #handle: SessionHandle;

  constructor(handle: SessionHandle) {
    this.#handle = handle;
  }

  get(key: string): object | undefined {
    return this.#current(key)?.value;
  }

  /** The live value, if we may write into it. */
  writable(key: string): object | undefined {
    const live = this.#current(key);
    if (!live?.isOurs || !Object.isExtensible(live.value)) return undefined;
    return this.#isInAnotherItem(key, live.value) ? undefined : live.value;
  }

  /** Makes live a copy of the item that we are about to hand to the route. */
  trackCopy(key: string, copy: object): void {
    this.#values.set(key, { value: copy, isOurs: true, stored: this.#stored(key) });
  }

  /** Makes live an object that the route has just assigned. `json` is what was stored for it. */
  trackAssigned(key: string, value: object, json: Json): void {
    this.#needsRewrite.delete(key);
    const agreed = JSON.stringify(json);
    this.#values.set(key, { value, isOurs: false, stored: this.#stored(key), agreed });
  }

  hasChanges(): boolean {
    for (const key of this.#values.keys()) {
      const live = this.#current(key);
      if (live && textOf(key, live.value) !== (live.tried ?? agreedText(live))) return true;
    }
    for (const [key, { value, seen }] of this.#needsRewrite) {
      if (textOf(key, value) !== seen) return true;
    }
    return false;
  }

  /** Stores what the route has changed in one item, or in all. Throws for what cannot be stored. */
  collect(key?: string): void {
    const keys = key === undefined ? [...this.#values.keys(), ...this.#needsRewrite.keys()] : [key];
    for (const each of keys) {
      this.#collectLive(each);
      this.#collectOutdated(each);
    }
  }

  /** Call this after a call has set these items. An object that was set to itself stays live. */
  afterSet(keys: readonly string[]): void {
    for (const key of keys) {
      this.#current(key);
      this.#needsRewrite.delete(key);
    }
  }

  /** Call this after the same entries were added to an item and to its `writable()` value. */
  afterAppend(key: string): void {
    this.trackCopy(key, this.#values.get(key)!.value);
  }

  /** Call this after `update_userdata()` or `push()`, so that the route's object shows the result. */
  afterUpdate(key: string): void {
    const live = this.#values.get(key);
    if (!live) return;
    this.#values.delete(key);
    const { value } = live;
    const next = copyOut(this.#stored(key) ?? null);
    const isSameKind =
      typeof next === 'object' && next !== null && Array.isArray(next) === Array.isArray(value);
    if (!isSameKind || this.#isInAnotherItem(key, value)) return;
    if (live.isOurs && Object.isExtensible(value)) {
      refill(value, next);
      this.trackCopy(key, value);
    } else {
      // It was collected just before the update, so it has no change that is not stored.
      this.#needsRewrite.set(key, { value, seen: textOf(key, value) });
    }
  }

  /** The live value of an item. It is let go here if the item has been replaced, or removed. */
  #current(key: string): LiveValue | undefined {
    const live = this.#values.get(key);
    const stored = live && this.#stored(key);
    if (!live || stored === live.stored) return live;
    const text = textOf(key, live.value);
    if (text === JSON.stringify(stored)) {
      return Object.assign(live, { stored, agreed: text, tried: text });
    }
    this.#values.delete(key);
    return undefined;
  }

  #collectLive(key: string): void {
    const live = this.#current(key);
    if (!live) return;
    live.tried = textOf(key, live.value);
    if (live.tried === agreedText(live)) return;
    this.#store(key, copyIn(key, live.value));
    live.stored = this.#stored(key);
    live.agreed = live.tried;
  }

  /** The route still holds the object from before an update. Its edits go on top of that update. */
  #collectOutdated(key: string): void {
    const needsRewrite = this.#needsRewrite.get(key);
    if (!needsRewrite || textOf(key, needsRewrite.value) === needsRewrite.seen) return;
    const stored = this.#stored(key);
    if (stored === undefined || this.#isInAnotherItem(key, needsRewrite.value)) {
      this.#needsRewrite.delete(key);
      return;
    }
    const before = JSON.parse(needsRewrite.seen) as Json;
    const after = copyIn(key, needsRewrite.value);
    this.#store(key, repeatEdits(before, after, copyOut(stored)));
    needsRewrite.seen = JSON.stringify(after);
    this.afterUpdate(key);
  }

  #isInAnotherItem(key: string, value: object): boolean {
    for (const [otherKey, other] of this.#values) {
      if (otherKey !== key && contains(other.value, value, new Set())) return true;
    }
    return false;
  }

  #stored(key: string): StoredValue | undefined {
    return this.#handle.view.contents.items.get(key);
  }

  #store(key: string, value: Json): void {
    this.#handle.change([setItem(this.#handle.view.contents, key, value)], true);
  }
}

function agreedText(live: LiveValue): string {
  return (live.agreed ??= JSON.stringify(live.stored));
}

function textOf(key: string, value: object): string {
  try {
    return JSON.stringify(copyIn(key, value));
  } catch {
    return NOT_JSON;
  }
}

function contains(outer: unknown, inner: object, visited: Set<unknown>): boolean {
  if (outer === inner) return true;
  if (typeof outer !== 'object' || outer === null || visited.has(outer)) return false;
  visited.add(outer);
  return Object.values(outer).some((entry) => contains(entry, inner, visited));
}

/** Replaces the entries of `target`. The objects that were inside it are not changed. */
function refill(target: object, source: object): void {
  const entries = target as Record<string, unknown>;
  if (Array.isArray(target)) target.length = 0;
  for (const name of Object.keys(target)) delete entries[name];
  for (const [name, entry] of Object.entries(source)) setOwn(entries, name, entry);
}
