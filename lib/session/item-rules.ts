import type { Change } from '../model/changes';
import type { MaybePromise } from '../model/maybe-promise';
import type { BuiltIns, Contents, Lifetime } from '../model/state';
import type { SizeLimit, StoredValue } from '../model/values';

export type ItemKind = 'userdata' | 'flashdata' | 'tempdata';

/** A session as one request sees it: what was loaded, with that request's changes applied. */
export interface View {
  /** The built-in items. They are undefined after `sess_destroy()`. */
  readonly builtIns?: BuiltIns;
  readonly contents: Contents;
}

/**
 * What one version of CodeIgniter does with the items. No method alters the session: those that
 * write return changes for the caller to apply. A parameter of type `unknown` is an argument as the
 * route passed it, which the method must check.
 */
export interface ItemRules {
  /** What a call returns for an item that is missing or null. */
  readonly missingValue: false | null;
  /** What `set_userdata(key)` and `set_flashdata(key)` store when they are given no value. */
  readonly defaultValue: '' | null;
  /** Whether a call such as `flashdata(null)` returns all items. If not, it throws. */
  readonly nullKeyReadsAll: boolean;
  /** The Cache-Control value to send if the route used the session and did not set one. */
  readonly cacheControl: string | undefined;
  /** The methods that `ctx.session` has beyond those of `CI_Session`. */
  readonly calls: object;
  /** Returns an item without copying it, or undefined if there is none of this kind. */
  get(view: View, kind: ItemKind, key: string): StoredValue | undefined;
  /** Returns the items of one kind without copying them. */
  entries(view: View, kind: ItemKind): [string, StoredValue][];
  /** Whether an item is CodeIgniter's own, and so is left out of `Object.keys(ctx.session)`. */
  isInternalKey(key: string): boolean;
  set(
    view: View,
    kind: 'userdata' | 'flashdata',
    entries: [string, unknown][],
    limit: SizeLimit,
  ): Change[];
  setTempdata(
    view: View,
    keyOrMap: unknown,
    value: unknown,
    ttl: unknown,
    limit: SizeLimit,
  ): Change[];
  unset(view: View, kind: 'userdata' | 'tempdata', keys: unknown): Change[];
  /** Keeps flashdata for one more request. If `keys` is undefined, it keeps all flashdata. */
  keepFlashdata(view: View, keys: unknown): Change[];
  /**
   * Removes expired tempdata, and converts what another version stored. This change is applied to
   * every session that is loaded, but it is saved only if something else needs saving.
   */
  expireAndConvert(contents: Contents): Change | undefined;
  /**
   * Removes old flashdata, and makes new flashdata old. The change affects only what is in
   * `contents` now, and not what a parallel request sets later.
   */
  ageFlashdata(contents: Contents): Change | undefined;
  /** Removes whatever `flashdata()` would return, for a request that must not show it. */
  readonly hideFlashdata: Change;
}

/** What `ctx.session` needs from the request that it belongs to. */
export interface SessionRequest {
  readonly rules: ItemRules;
  readonly view: View;
  readonly isReadOnly: boolean;
  readonly sizeLimit: SizeLimit;
  /**
   * Applies changes to the view, and remembers them for the save. If there is no session yet, they
   * start one. On a read-only session it throws, even if `changes` is empty.
   */
  apply(changes: readonly Change[]): void;
  /** Like `apply()`, for changes that put whole new values in place of these items. */
  replace(keys: readonly string[], changes: readonly Change[]): void;
  /** Like `apply()`, but never starts a session. It is for changes that add no item. */
  applyIfStarted(changes: readonly Change[]): void;
  /** Gives the session its own lifetime, or takes it away. Throws if the format cannot store one. */
  setLifetime(lifetime: Lifetime | undefined): void;
  /** Gives the session a new ID. */
  regenerate(): void;
  /** Ends the session. */
  destroy(): void;
  /** Ends the session, and starts an empty one. */
  create(): void;
  /** Saves until no change is left unsaved, and throws if a save fails. */
  write(): MaybePromise<void>;
  /** Saves, and frees the session's lock. A failure fails the response, and not this call. */
  close(): Promise<void> | undefined;
}
