import type { Change } from '../model/changes';
import { argumentError, asRouteError } from '../model/errors';
import { isMap, kindOf } from '../model/kinds';
import type { Contents } from '../model/state';
import { copyIn, copyOut, isSame, peek, setOwn, type Json } from '../model/values';
import { toEntries, toKey } from './arguments';
import type { ItemKind, ItemRules, SessionHandle, View } from './item-rules';
import { LiveValues } from './live-values';

/** The property through which a session's methods reach its `Items`. */
export const ITEMS = Symbol('items');

export function itemsOf(session: object): Items {
  return (session as { [ITEMS]: Items })[ITEMS];
}

/** One request's items, as calls and properties both reach them. Each sees what the other did. */
export class Items {
  /** A driver's constructor sets fields of its own. After it, assignments set items. */
  phase: 'constructing' | 'unused' | 'used' = 'constructing';
  /** Undefined until a route holds an object through a property. */
  live: LiveValues | undefined;

  /** Private, so that logging a session cannot reach the settings, with their keys and passwords. */
  readonly #handle: SessionHandle;

  constructor(handle: SessionHandle) {
    this.#handle = handle;
  }

  get handle(): SessionHandle {
    return this.#handle;
  }

  /** All that a route does passes through here. */
  use(): SessionHandle {
    if (this.phase === 'unused') this.phase = 'used';
    return this.handle;
  }

  /** A copy of one item, or null. */
  get(kind: ItemKind, given: unknown): Json {
    const key = toKey(given);
    this.live?.collect(key);
    const { rules, view } = this.use();
    return copyOut(rules.get(view, kind, key) ?? null);
  }

  /** Whether an item exists and is not null. */
  isSet(given: unknown): boolean {
    const { rules, view } = this.use();
    return peek(rules.get(view, 'userdata', toKey(given))) !== null;
  }

  /** One item or, with no key, all of its kind. */
  read(kind: ItemKind, key: unknown): unknown {
    const { missing } = this.handle.rules;
    const isAll = key === undefined || (key === null && missing === null);
    return isAll ? this.list(kind) : (this.get(kind, key) ?? missing);
  }

  list(kind: ItemKind): Record<string, Json> {
    this.live?.collect();
    const { rules, view } = this.use();
    const all: Record<string, Json> = {};
    for (const [key, value] of rules.list(view, kind)) setOwn(all, key, copyOut(value));
    return all;
  }

  change(adds: boolean, make: (rules: ItemRules, view: View) => Change[]): void {
    const handle = this.use();
    handle.change(make(handle.rules, handle.view), adds);
  }

  set(kind: 'userdata' | 'flashdata', keyOrMap: unknown, value: unknown[]): void {
    const entries = toEntries(keyOrMap, value.length > 0 ? value[0] : this.handle.rules.blank);
    this.change(true, (rules, view) => rules.set(view, kind, entries));
    this.live?.afterSet(entries.map(([key]) => key));
  }

  setTemp(keyOrMap: unknown, value: unknown, ttl: unknown): void {
    this.change(true, (rules, view) => rules.setTemp(view, keyOrMap, value, ttl));
    this.live?.afterSet(isMap(keyOrMap) ? Object.keys(keyOrMap) : [toKey(keyOrMap)]);
  }

  /** Sets an item to what `revise` makes of it, and again at commit if it has changed by then. */
  update(key: string, revise: (current: unknown) => unknown): void {
    if (typeof revise !== 'function') {
      throw argumentError(`update_userdata() takes a key and a function, not ${kindOf(revise)}.`);
    }
    this.live?.collect(key);
    const { rules, view } = this.use();
    const changesFor = (contents: Contents): Change[] => {
      const at = { builtIns: view.builtIns, contents };
      const current = copyOut(rules.get(at, 'userdata', key) ?? null);
      return rules.set(at, 'userdata', [[key, revise(current ?? rules.missing)]]);
    };
    const seen = view.contents.items.get(key);
    const first = changesFor(view.contents);
    const merging: Change = (contents) => {
      const isAsSeen = isSame(contents.items.get(key), seen);
      for (const change of isAsSeen ? first : asRouteError(() => changesFor(contents)))
        change(contents);
    };
    this.handle.change(first.length > 0 ? [merging] : [], true);
    this.live?.afterUpdate(key);
  }

  /** An item as a property gives it: undefined when missing, and live when it is an object. */
  property(key: string): unknown {
    const held = this.live?.get(key);
    if (held) return held;
    this.live?.collect(key);
    const { rules, view, isReadOnly } = this.use();
    const stored = rules.get(view, 'userdata', key);
    const value = stored === undefined ? undefined : copyOut(stored);
    if (typeof value !== 'object' || value === null) return value;
    if (isReadOnly) return deepFreeze(value);
    (this.live ??= new LiveValues(this.handle)).trackCopy(key, value);
    return value;
  }

  assign(key: string, value: unknown): void {
    if (value === undefined) return this.delete(key);
    const json = copyIn(key, value);
    this.change(true, (rules, view) =>
      isSame(rules.get(view, 'userdata', key), json)
        ? []
        : rules.set(view, 'userdata', [[key, json]]),
    );
    if (typeof json !== 'object' || json === null) return this.live?.afterSet([key]);
    (this.live ??= new LiveValues(this.handle)).trackAssigned(key, value as object, json);
  }

  delete(key: string): void {
    this.change(false, (rules, view) => (this.has(key) ? rules.unset(view, 'userdata', key) : []));
  }

  has(key: string): boolean {
    const { rules, view } = this.use();
    return rules.get(view, 'userdata', key) !== undefined;
  }

  /** Built-in items and bookkeeping can be read by name, but are not listed. */
  isListed(key: string): boolean {
    const { rules, view } = this.use();
    return view.contents.items.has(key) && !rules.isBookkeeping(key);
  }

  /** The listed items, for a log. It changes nothing, and does not count as a use of the session. */
  snapshot(): Record<string, unknown> {
    const { rules, view } = this.handle;
    const all: Record<string, unknown> = {};
    for (const [key, stored] of view.contents.items) {
      if (!rules.isBookkeeping(key)) setOwn(all, key, this.live?.get(key) ?? copyOut(stored));
    }
    return all;
  }

  keys(): string[] {
    return [...this.use().view.contents.items.keys()].filter((key) => this.isListed(key));
  }
}

function deepFreeze<T>(value: T): T {
  if (typeof value === 'object' && value !== null) Object.values(value).forEach(deepFreeze);
  return Object.freeze(value);
}
