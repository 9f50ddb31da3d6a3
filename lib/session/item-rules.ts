import type { Change } from '../model/changes';
import type { NowOrLater } from '../model/now-or-later';
import type { BuiltIns, Contents } from '../model/state';
import type { Stored } from '../model/values';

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
  get(view: View, kind: ItemKind, key: string): Stored | undefined;
  list(view: View, kind: ItemKind): [string, Stored][];
  set(view: View, kind: 'userdata' | 'flashdata', entries: [string, unknown][]): Change[];
  setTemp(view: View, keyOrMap: unknown, value: unknown, ttl: unknown): Change[];
  unset(kind: 'userdata' | 'tempdata', keys: unknown): Change[];
  /** With no keys, all of it. */
  keep(view: View, keys: unknown): Change[];
  /** Ages the flashdata that is there now, and none that a parallel request sets later. */
  age(contents: Contents): Change | undefined;
  /** The keys of the items that `flashdata()` would show. */
  flashKeys(contents: Contents): string[];
}

/** What `CI_Session` asks of the request that it belongs to. */
export interface SessionHandle {
  readonly session: object;
  readonly rules: ItemRules;
  readonly view: View;
  /** Applies a route's changes. Only those that add something start a session. */
  change(changes: readonly Change[], adds: boolean): void;
  regenerate(): void;
  destroy(): void;
  create(): void;
  /** Saves until nothing is left, and throws whatever went wrong. */
  write(): NowOrLater<void>;
}
