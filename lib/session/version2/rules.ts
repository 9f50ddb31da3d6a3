import type { Settings } from '../../config/settings';
import { setItem, setTempItem, unsetItem, unsetTempItem, type Change } from '../../model/changes';
import { argumentError, itemError } from '../../model/errors';
import { isBuiltIn, liveTempItems, MARKS, unixNow, type Contents } from '../../model/state';
import { copyIn, isSame, type StoredValue } from '../../model/values';
import { toEntries, toKeys } from '../arguments';
import { CommonCalls } from '../common-calls';
import type { ItemKind, ItemRules, View } from '../item-rules';
import { isFlashKey, NEW_FLASH, OLD_FLASH } from './flash-keys';

const LATER_CALLS = ['flash', 'temp'].flatMap((kind) => [
  `mark_as_${kind}`,
  `unmark_${kind}`,
  `get_${kind}_keys`,
]);

const CALLS = Object.create(CommonCalls.prototype) as Record<string, () => never>;
for (const name of LATER_CALLS) {
  CALLS[name] = () => {
    throw argumentError(`${name}() needs ci_version 3 or 4. Set that in config/session.ts.`);
  };
}

/** CodeIgniter 2: four built-in items, flashdata under prefixes, and tempdata kept apart. */
export class Version2 implements ItemRules {
  readonly missing = false;
  readonly blank = '';
  readonly cacheControl = undefined;
  readonly calls = CALLS;
  readonly #sharesWithPhp: boolean;

  constructor({ sess_format }: Settings) {
    this.#sharesWithPhp = sess_format !== 'native';
  }

  get(view: View, kind: ItemKind, key: string): StoredValue | undefined {
    if (kind === 'tempdata') {
      const [value, lastSecond = 0] = view.contents.temp?.get(key) ?? [];
      return lastSecond >= unixNow() ? value : undefined;
    }
    if (kind === 'flashdata') return view.contents.items.get(OLD_FLASH + key);
    return isBuiltIn(key) ? view.builtIns?.[key] : view.contents.items.get(key);
  }

  list({ builtIns, contents }: View, kind: ItemKind): [string, StoredValue][] {
    if (kind === 'userdata') {
      const own = [...contents.items].filter(([key]) => !isBuiltIn(key));
      return [...Object.entries<StoredValue>({ ...builtIns }), ...own];
    }
    if (kind === 'tempdata') return liveTempItems(contents).map(([key, [value]]) => [key, value]);
    return [...contents.items]
      .filter(([key]) => key.startsWith(OLD_FLASH))
      .map(([key, value]) => [key.slice(OLD_FLASH.length), value]);
  }

  isBookkeeping(): boolean {
    return false;
  }

  set(view: View, kind: ItemKind, entries: [string, unknown][]): Change[] {
    const changes: Change[] = [];
    for (const [name, value] of entries) {
      const key = kind === 'flashdata' ? NEW_FLASH + name : name;
      if (this.#sharesWithPhp && isMistakenByPhp(key)) throw itemError(key, MISTAKEN);
      // See keepsEmptyTemp().
      if (key === MARKS) changes.push((contents) => (contents.temp ??= new Map()));
      if (!isBuiltIn(key)) changes.push(setItem(view.contents, key, copyIn(name, value)));
      else if (value !== view.builtIns?.[key]) throw itemError(key, READ_ONLY);
    }
    return changes;
  }

  setTemp(_view: View, keyOrMap: unknown, value: unknown, ttl: unknown): Change[] {
    if (typeof keyOrMap === 'object' && typeof value === 'number' && ttl === undefined) {
      throw argumentError('The ttl is the third argument: set_tempdata(items, null, ttl).');
    }
    const lastSecond = unixNow() + toTtl(ttl);
    return toEntries(keyOrMap, value).map(([key, given]) =>
      setTempItem(key, [copyIn(key, given), lastSecond]),
    );
  }

  unset(_view: View, kind: ItemKind, keys: unknown): Change[] {
    if (kind === 'tempdata') return toKeys(keys).map(unsetTempItem);
    return toKeys(keys).flatMap((key) => (isBuiltIn(key) ? [] : unsetItem(key)));
  }

  keep(view: View, keys: unknown): Change[] {
    const kept =
      keys === undefined ? this.list(view, 'flashdata').map(([key]) => key) : toKeys(keys);
    return kept.flatMap((key): Change | [] => {
      const value = this.get(view, 'flashdata', key);
      if (value === undefined) return [];
      // Prefers the record's own copy of the value, which other PHP items may share by reference.
      return ({ items }) => {
        const stored = items.get(OLD_FLASH + key);
        items.set(NEW_FLASH + key, isSame(stored, value) ? stored! : value);
      };
    });
  }

  tidy({ items }: Contents): Change | undefined {
    if (this.#sharesWithPhp || !items.has(MARKS)) return undefined;
    return (require('../version3/conversion') as typeof import('../version3/conversion'))
      .toVersion2;
  }

  readonly hideFlashdata: Change = ({ items }) => {
    for (const key of items.keys()) if (key.startsWith(OLD_FLASH)) items.delete(key);
  };

  age(contents: Contents): Change | undefined {
    let seen: Map<string, StoredValue> | undefined;
    for (const key of contents.items.keys()) {
      if (isFlashKey(key)) {
        (seen ??= new Map()).set(key, contents.items.get(key)!);
      }
    }
    return seen && (({ items }) => ageSeen(items, seen));
  }
}

const READ_ONLY =
  'it is built in and read-only. Use another key, or sess_regenerate() for a new ID.';
const MISTAKEN =
  'CodeIgniter takes a key with ":old:" or ":new:" in it for flashdata. Use another key.';

function isMistakenByPhp(key: string): boolean {
  if (key.startsWith(OLD_FLASH)) return false;
  const marks = key.split(':new:').length - 1;
  return key.indexOf(':old:') > 0 || (key.startsWith(NEW_FLASH) ? marks > 1 : marks === 1);
}

function toTtl(ttl: unknown = 300): number {
  if (typeof ttl === 'number' && ttl > 0 && ttl <= Number.MAX_SAFE_INTEGER) return Math.ceil(ttl);
  throw argumentError('The ttl of set_tempdata() must be a number of seconds above 0.');
}

function ageSeen(items: Map<string, StoredValue>, seen: Map<string, StoredValue>): void {
  const untouched = [...seen.keys()].filter((key) => isSame(items.get(key), seen.get(key)));
  for (const key of untouched) if (key.startsWith(OLD_FLASH)) items.delete(key);
  for (const key of untouched) {
    if (!key.startsWith(NEW_FLASH)) continue;
    const oldKey = OLD_FLASH + key.slice(NEW_FLASH.length);
    const value = items.get(key)!;
    // Another request has aged this message already, and then kept it or set it again.
    if (isSame(items.get(oldKey), value)) continue;
    items.delete(key);
    items.set(oldKey, value);
  }
}
