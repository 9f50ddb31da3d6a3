import type { Settings } from '../../config/settings';
import { setItem, unsetItem, type Change } from '../../model/changes';
import { copyAllIn } from '../../model/copy-in';
import { isFlashKey, MARKS, unixNow, type Contents } from '../../model/state';
import { copyOut, peek } from '../../model/values';
import type { CopiedValue, Json, SizeLimit, StoredValue } from '../../model/values';
import { toEntries } from '../arguments';
import type { ItemKind, ItemRules, View } from '../item-rules';
import { toKeyList, toLastSecond } from './arguments';
import { Version3Calls } from './calls';
import { fromVersion2, hasVersion2Data, PLAIN_KEYS } from './conversion';
import {
  ageMarks,
  editMarks,
  keysOfKind,
  kindOfMark,
  readMarks,
  removeMarks,
  setMarks,
  type Mark,
} from './marks';

/**
 * CodeIgniter 3 has no built-in items. Its flashdata and tempdata are ordinary items with a mark,
 * so `userdata(key)` reads them too. marks.ts opens with the steps that a mark goes through.
 */
export class Version3Rules implements ItemRules {
  readonly missingValue = null;
  readonly defaultValue = null;
  readonly nullKeyReadsAll = true;
  readonly cacheControl = 'no-store';
  readonly calls: object = Version3Calls.prototype;
  /** Only in the native format can a session have been stored by version 2. */
  readonly #isNativeFormat: boolean;

  constructor({ sess_format }: Settings) {
    this.#isNativeFormat = sess_format === 'native';
  }

  get({ contents }: View, kind: ItemKind, key: string): StoredValue | undefined {
    if (kind === 'userdata') return contents.items.get(key);
    const mark = readMarks(contents).get(key);
    return kindOfMark(mark) === kind ? contents.items.get(key) : undefined;
  }

  entries({ contents }: View, kind: ItemKind): [string, StoredValue][] {
    if (kind !== 'userdata') {
      return keysOfKind(contents, kind).map((key) => [key, contents.items.get(key) ?? null]);
    }
    const marks = readMarks(contents);
    return [...contents.items].filter(([key]) => !marks.has(key) && !key.startsWith('__ci_'));
  }

  isInternalKey(key: string): boolean {
    return key.startsWith('__ci_') && key !== MARKS;
  }

  set(view: View, kind: ItemKind, entries: [string, unknown][], limit: SizeLimit): Change[] {
    const mark = kind === 'flashdata' ? 'new' : undefined;
    return this.#setAndMark(view, copyAllIn(entries, limit), mark);
  }

  setTempdata(
    view: View,
    keyOrMap: unknown,
    value: unknown,
    ttl: unknown,
    limit: SizeLimit,
  ): Change[] {
    const entries = copyAllIn(toEntries(keyOrMap, value), limit);
    return this.#setAndMark(view, entries, toLastSecond(ttl));
  }

  unset({ contents }: View, kind: ItemKind, keys: unknown): Change[] {
    const keyList = toKeyList(keys);
    return kind === 'userdata' ? keyList.map(unsetItem) : removeMarks(contents, keyList, kind);
  }

  /** As in PHP, this marks any item as new flashdata, and marks none if one is missing or null. */
  keepFlashdata({ contents }: View, keys: unknown): Change[] {
    const isSet = (key: string): boolean => peek(contents.items.get(key)) !== null;
    const keysToKeep =
      keys === undefined ? keysOfKind(contents, 'flashdata').filter(isSet) : toKeyList(keys);
    if (keysToKeep.length === 0 || !keysToKeep.every(isSet)) return [];
    const marks = readMarks(contents);
    // A parallel request may remove the old flashdata before this request is saved.
    const restoreItems = keysToKeep
      .filter((key) => kindOfMark(marks.get(key)) === 'flashdata')
      .map((key) => setIfMissing(key, copyOut(contents.items.get(key)!)));
    const markAsNew = setMarks(keysToKeep.map((key) => [key, 'new']));
    return [...restoreItems, markAsNew];
  }

  expireAndConvert(contents: Contents): Change | undefined {
    const needsConversion = this.#isNativeFormat && hasVersion2Data(contents);
    if (!needsConversion) return expireTempdata(contents);
    return (latest) => {
      fromVersion2(latest);
      const removeExpired = expireTempdata(latest);
      removeExpired?.(latest);
    };
  }

  ageFlashdata(contents: Contents): Change | undefined {
    return ageMarks(contents, (mark) => kindOfMark(mark) === 'flashdata');
  }

  readonly hideFlashdata: Change = editMarks((marks, { items }) => {
    for (const [key, mark] of marks) {
      if (kindOfMark(mark) !== 'flashdata') continue;
      marks.delete(key);
      items.delete(key);
    }
  });

  #setAndMark(
    { contents }: View,
    entries: [string, CopiedValue][],
    mark: Mark | undefined,
  ): Change[] {
    const changes = entries.map(([key, value]) => setItem(contents, key, value));
    if (this.#isNativeFormat && entries.some(([key]) => isFlashKey(key))) {
      changes.push(setItem(contents, PLAIN_KEYS, true));
    }
    if (mark === undefined || entries.length === 0) return changes;
    // As in PHP, one null among the values leaves all of the items without a mark.
    if (entries.some(([, value]) => value === null)) return changes;
    const markItems = setMarks(entries.map(([key]) => [key, mark]));
    return [...changes, markItems];
  }
}

function setIfMissing(key: string, value: Json): Change {
  return ({ items, encodeValue }) => {
    if (!items.has(key)) items.set(key, encodeValue(key, value));
  };
}

function expireTempdata(contents: Contents): Change | undefined {
  return ageMarks(contents, (mark) => typeof mark === 'number' && mark < unixNow());
}
