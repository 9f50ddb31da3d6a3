import type { Change } from '../model/changes';
import type { MaybePromise } from '../model/maybe-promise';
import type { BuiltIns, Contents } from '../model/state';
import type { StoredValue } from '../model/values';

export type ItemKind = 'userdata' | 'flashdata' | 'tempdata';

/** A session as one request sees it. After `sess_destroy()` it has no built-in items. */
export interface View {
  readonly builtIns?: BuiltIns;
  readonly contents: Contents;
}

/** What one version's calls do to the items. An `unknown` is an argument as the route gave it. */
export interface ItemRules {
  /** What reading gives for an item that is missing or null. */
  readonly missing: false | null;
  /** What is stored when a value is left out. */
  readonly blank: '' | null;
  /** Cache-Control for a route that uses the session and sets none. */
  readonly cacheControl: string | undefined;
  /** The methods that `ctx.session` has beyond those of `CI_Session`. */
  readonly calls: object;
  get(view: View, kind: ItemKind, key: string): StoredValue | undefined;
  list(view: View, kind: ItemKind): [string, StoredValue][];
  /** Whether an item is CodeIgniter's own, and so is left out of `Object.keys(ctx.session)`. */
  isBookkeeping(key: string): boolean;
  set(view: View, kind: 'userdata' | 'flashdata', entries: [string, unknown][]): Change[];
  setTemp(view: View, keyOrMap: unknown, value: unknown, ttl: unknown): Change[];
  unset(view: View, kind: 'userdata' | 'tempdata', keys: unknown): Change[];
  /** With no keys, all of it. */
  keep(view: View, keys: unknown): Change[];
  /** What no request may see as it is: expired items, and another version's. Saved with any write. */
  tidy(contents: Contents): Change | undefined;
  /** Ages the flashdata that is there now, and none that a parallel request sets later. */
  age(contents: Contents): Change | undefined;
  /** Takes out what `flashdata()` would show. */
  readonly hideFlashdata: Change;
}

/** What a session asks of the request that it belongs to. */
export interface SessionHandle {
  readonly rules: ItemRules;
  readonly view: View;
  readonly isReadOnly: boolean;
  /** Applies a route's changes. Only those that add something start a session. */
  change(changes: readonly Change[], adds: boolean): void;
  regenerate(): void;
  destroy(): void;
  create(): void;
  /** Saves until nothing is left, and throws whatever went wrong. */
  write(): MaybePromise<void>;
}
