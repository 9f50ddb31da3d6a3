import type { Settings } from '../../config/settings';
import { setItem, unsetItem, type Change } from '../../model/changes';
import { MARKS, unixNow, type Contents } from '../../model/state';
import { copyIn, copyOut, peek, type StoredValue } from '../../model/values';
import { toEntries } from '../arguments';
import type { ItemKind, ItemRules, View } from '../item-rules';
import { isFlashKey } from '../version2/flash-keys';
import { Version3Calls } from './calls';
import { fromVersion2, hasVersion2Data, PLAIN_KEYS } from './conversion';
import { toKeyList, toLastSecond } from './marking';
import { advanceMarks, kindOfMark, markedKeys, readMarks, removeMarks, setMarks } from './marks';
import { editMarks, type Mark } from './marks';

/** CodeIgniter 3: no built-in items, and flashdata and tempdata are items with a mark. */
export class Version3 implements ItemRules {
  readonly missing = null;
  readonly blank = null;
  readonly cacheControl = 'no-store';
  readonly calls: object = Version3Calls.prototype;
  readonly #mayMeetVersion2: boolean;

  constructor({ sess_format }: Settings) {
    this.#mayMeetVersion2 = sess_format === 'native';
  }

  get({ contents }: View, kind: ItemKind, key: string): StoredValue | undefined {
    const isOfKind = kind === 'userdata' || kindOfMark(readMarks(contents).get(key)) === kind;
    return isOfKind ? contents.items.get(key) : undefined;
  }

  list({ contents }: View, kind: ItemKind): [string, StoredValue][] {
    if (kind !== 'userdata') {
      return markedKeys(contents, kind).map((key) => [key, contents.items.get(key) ?? null]);
    }
    const marks = readMarks(contents);
    return [...contents.items].filter(([key]) => !marks.has(key) && !key.startsWith('__ci_'));
  }

  isBookkeeping(key: string): boolean {
    return key.startsWith('__ci_') && key !== MARKS;
  }

  set(view: View, kind: ItemKind, entries: [string, unknown][]): Change[] {
    return this.#set(view, entries, kind === 'flashdata' ? 'new' : undefined);
  }

  setTemp(view: View, keyOrMap: unknown, value: unknown, ttl: unknown): Change[] {
    return this.#set(view, toEntries(keyOrMap, value), toLastSecond(ttl));
  }

  unset({ contents }: View, kind: ItemKind, keys: unknown): Change[] {
    const list = toKeyList(keys);
    return kind === 'userdata' ? list.map(unsetItem) : removeMarks(contents, list, kind);
  }

  keep({ contents }: View, keys: unknown): Change[] {
    const isSet = (key: string): boolean => peek(contents.items.get(key)) !== null;
    const kept =
      keys === undefined ? markedKeys(contents, 'flashdata').filter(isSet) : toKeyList(keys);
    if (kept.length === 0 || !kept.every(isSet)) return [];
    const marks = readMarks(contents);
    // Parallel requests may have aged it away by the time that this one is saved.
    const restorers = kept
      .filter((key) => kindOfMark(marks.get(key)) === 'flashdata')
      .map((key): Change => {
        const value = copyOut(contents.items.get(key)!);
        return ({ items, encodeValue }) =>
          items.has(key) || items.set(key, encodeValue(key, value));
      });
    return [...restorers, setMarks(kept.map((key) => [key, 'new']))];
  }

  tidy(contents: Contents): Change | undefined {
    if (this.#mayMeetVersion2 && hasVersion2Data(contents)) {
      return (latest) => {
        fromVersion2(latest);
        expire(latest)?.(latest);
      };
    }
    return expire(contents);
  }

  age(contents: Contents): Change | undefined {
    return advanceMarks(contents, (mark) => typeof mark === 'string');
  }

  readonly hideFlashdata: Change = editMarks((marks, { items }) => {
    for (const [key, mark] of marks)
      if (typeof mark === 'string' && marks.delete(key)) items.delete(key);
  });

  /** As in PHP, a null among the values leaves all of them without the mark. */
  #set({ contents }: View, given: [string, unknown][], mark: Mark | undefined): Change[] {
    const entries = given.map(([key, value]) => [key, copyIn(key, value)] as const);
    const changes = entries.map(([key, value]) => setItem(contents, key, value));
    if (this.#mayMeetVersion2 && entries.some(([key]) => isFlashKey(key))) {
      changes.push(setItem(contents, PLAIN_KEYS, true));
    }
    const isMarked =
      mark !== undefined && entries.length > 0 && entries.every(([, value]) => value !== null);
    return isMarked ? [...changes, setMarks(entries.map(([key]) => [key, mark]))] : changes;
  }
}

function expire(contents: Contents): Change | undefined {
  return advanceMarks(contents, (mark) => typeof mark === 'number' && mark < unixNow());
}
