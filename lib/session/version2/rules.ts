import type { Settings } from '../../config/settings';
import { setItem, setTempItem, unsetItem, unsetTempItem, type Change } from '../../model/changes';
import { copyAllIn } from '../../model/copy-in';
import { argumentError, itemError } from '../../model/errors';
import {
  isBuiltIn,
  isFlashKey,
  MARKS,
  NEW_FLASH,
  OLD_FLASH,
  unexpiredTempItems,
  unixNow,
  type Contents,
} from '../../model/state';
import { isSame, type SizeLimit, type StoredValue } from '../../model/values';
import { toEntries, toKeys } from '../arguments';
import { CommonCalls } from '../common-calls';
import type { ItemKind, ItemRules, View } from '../item-rules';

/*
 * CodeIgniter 2 has four read-only built-in items. Its tempdata is stored apart from the items, and
 * its flashdata is stored as items whose keys have a prefix. Flashdata goes through these steps:
 *
 * 1. `set_flashdata('notice', …)` stores the item `flash:new:notice`, which cannot be read yet.
 * 2. The next request renames it to `flash:old:notice`, which `flashdata('notice')` reads.
 * 3. The request after that removes it. If `keep_flashdata()` has copied it to `flash:new:notice`,
 *    that copy goes through step 2.
 *
 * Steps 2 and 3 are called ageing. They run when the session is loaded, and again at the save on
 * the record as it is by then.
 *
 * What must stay true:
 * - A request ages only the flashdata that it loaded, and not what a parallel request set since.
 * - When parallel requests load the same message, it is aged once and not once for each of them.
 */

const VERSION_3_CALL_NAMES = [
  'mark_as_flash',
  'unmark_flash',
  'get_flash_keys',
  'mark_as_temp',
  'unmark_temp',
  'get_temp_keys',
];

/** The common calls, and for each call of version 3 a method that throws an error with the fix. */
const CALLS = Object.create(CommonCalls.prototype) as Record<string, () => never>;
for (const name of VERSION_3_CALL_NAMES) {
  CALLS[name] = () => {
    throw argumentError(`${name}() needs ci_version 3 or 4. Set that in config/session.ts.`);
  };
}

const READ_ONLY_MESSAGE =
  'it is built in and read-only. Use another key, or sess_regenerate() for a new ID.';
const FLASH_KEY_MESSAGE =
  'CodeIgniter takes a key with ":old:" or ":new:" in it for flashdata. Use another key.';

export class Version2Rules implements ItemRules {
  readonly missingValue = false;
  readonly defaultValue = '';
  readonly nullKeyReadsAll = false;
  readonly cacheControl = undefined;
  readonly calls = CALLS;
  readonly #usesCi2Format: boolean;

  constructor({ sess_format }: Settings) {
    this.#usesCi2Format = sess_format !== 'native';
  }

  get(view: View, kind: ItemKind, key: string): StoredValue | undefined {
    if (kind === 'tempdata') {
      const tempItem = view.contents.temp?.get(key);
      if (!tempItem) return undefined;
      const [value, lastSecond] = tempItem;
      return lastSecond >= unixNow() ? value : undefined;
    }
    if (kind === 'flashdata') return view.contents.items.get(OLD_FLASH + key);
    return isBuiltIn(key) ? view.builtIns?.[key] : view.contents.items.get(key);
  }

  entries({ builtIns, contents }: View, kind: ItemKind): [string, StoredValue][] {
    if (kind === 'userdata') {
      const builtInItems = Object.entries<StoredValue>({ ...builtIns });
      const otherItems = [...contents.items].filter(([key]) => !isBuiltIn(key));
      return [...builtInItems, ...otherItems];
    }
    if (kind === 'tempdata')
      return unexpiredTempItems(contents).map(([key, [value]]) => [key, value]);
    return [...contents.items]
      .filter(([key]) => key.startsWith(OLD_FLASH))
      .map(([key, value]) => [key.slice(OLD_FLASH.length), value]);
  }

  isInternalKey(): boolean {
    return false;
  }

  set(view: View, kind: ItemKind, entries: [string, unknown][], limit: SizeLimit): Change[] {
    const changes: Change[] = [];
    for (const [name, value] of copyAllIn(entries, limit)) {
      const key = kind === 'flashdata' ? NEW_FLASH + name : name;
      if (this.#usesCi2Format && isMisreadByPhp(key)) throw itemError(key, FLASH_KEY_MESSAGE);
      if (isBuiltIn(key)) {
        // The current value is accepted, so that `set_userdata(all_userdata())` works.
        if (value !== (view.builtIns?.[key] ?? null)) throw itemError(key, READ_ONLY_MESSAGE);
        continue;
      }
      if (key === MARKS) changes.push(labelAsVersion2);
      changes.push(setItem(view.contents, key, value));
    }
    return changes;
  }

  setTempdata(
    _view: View,
    keyOrMap: unknown,
    value: unknown,
    ttl: unknown,
    limit: SizeLimit,
  ): Change[] {
    if (typeof keyOrMap === 'object' && typeof value === 'number' && ttl === undefined) {
      throw argumentError('The ttl is the third argument: set_tempdata(items, null, ttl).');
    }
    const lastSecond = unixNow() + toTtl(ttl);
    const entries = copyAllIn(toEntries(keyOrMap, value), limit);
    return entries.map(([key, copy]) => setTempItem(key, copy, lastSecond));
  }

  unset(_view: View, kind: ItemKind, keys: unknown): Change[] {
    if (kind === 'tempdata') return toKeys(keys).map(unsetTempItem);
    const removableKeys = toKeys(keys).filter((key) => !isBuiltIn(key));
    return removableKeys.map(unsetItem);
  }

  keepFlashdata(view: View, keys: unknown): Change[] {
    const keysToKeep =
      keys === undefined ? this.entries(view, 'flashdata').map(([key]) => key) : toKeys(keys);
    return keysToKeep.flatMap((key) => {
      const value = this.get(view, 'flashdata', key);
      return value === undefined ? [] : [flashAgain(key, value)];
    });
  }

  /** Expired tempdata needs no change in this version, because reading skips it. */
  expireAndConvert({ items }: Contents): Change | undefined {
    if (this.#usesCi2Format || !items.has(MARKS)) return undefined;
    const { toVersion2 } =
      require('../version3/conversion') as typeof import('../version3/conversion');
    return toVersion2;
  }

  ageFlashdata(contents: Contents): Change | undefined {
    // Most sessions have no flashdata, so the map is made only when it is needed.
    let loaded: Map<string, StoredValue> | undefined;
    for (const key of contents.items.keys()) {
      if (!isFlashKey(key)) continue;
      loaded ??= new Map();
      loaded.set(key, contents.items.get(key)!);
    }
    if (!loaded) return undefined;
    return ({ items }) => ageLoadedFlashdata(items, loaded);
  }

  readonly hideFlashdata: Change = ({ items }) => {
    for (const key of items.keys()) {
      if (key.startsWith(OLD_FLASH)) items.delete(key);
    }
  };
}

/**
 * An app's own item named `__ci_vars` could be mistaken for the marks of version 3. Only version 2
 * has a tempdata map, so storing one, even an empty one, shows which version wrote the session.
 */
function labelAsVersion2(contents: Contents): void {
  contents.temp ??= new Map();
}

/** Whether CodeIgniter would age this item wrongly. It looks for ":new:" and ":old:" anywhere. */
function isMisreadByPhp(key: string): boolean {
  if (key.startsWith(OLD_FLASH)) return false;
  if (key.indexOf(':old:') > 0) return true;
  // CodeIgniter takes a key for new flashdata when ":new:" occurs in it exactly once.
  const count = key.split(':new:').length - 1;
  return key.startsWith(NEW_FLASH) ? count > 1 : count === 1;
}

function toTtl(ttl: unknown = 300): number {
  if (typeof ttl === 'number' && ttl > 0 && ttl <= Number.MAX_SAFE_INTEGER) return Math.ceil(ttl);
  throw argumentError('The ttl of set_tempdata() must be a number of seconds above 0.');
}

function flashAgain(key: string, value: StoredValue): Change {
  return ({ items }) => {
    // The record's own copy is preferred, because other PHP items may share it by reference.
    const stored = items.get(OLD_FLASH + key);
    items.set(NEW_FLASH + key, isSame(stored, value) ? stored! : value);
  };
}

/** Ages the flashdata in `items` that still has the value which this request loaded. */
function ageLoadedFlashdata(
  items: Map<string, StoredValue>,
  loaded: Map<string, StoredValue>,
): void {
  const unchangedKeys = [...loaded.keys()].filter((key) => isSame(items.get(key), loaded.get(key)));
  for (const key of unchangedKeys) {
    if (key.startsWith(OLD_FLASH)) items.delete(key);
  }
  for (const key of unchangedKeys) {
    if (!key.startsWith(NEW_FLASH)) continue;
    const oldKey = OLD_FLASH + key.slice(NEW_FLASH.length);
    const value = items.get(key)!;
    // Another request has aged this message already, and then kept it or set it again.
    if (isSame(items.get(oldKey), value)) continue;
    items.delete(key);
    items.set(oldKey, value);
  }
}
