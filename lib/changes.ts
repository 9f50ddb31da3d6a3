import type { Contents, TempItem } from './state';
import { isSame, type Stored } from './values';

/**
 * One thing that a request did. It is applied at once to the request's view of the session, and
 * again at commit to the stored record, which other requests may have changed by then.
 */
export type Change = (contents: Contents) => void;

export const NEW_FLASH = 'flash:new:';
export const OLD_FLASH = 'flash:old:';

export function setItem(key: string, value: Stored): Change {
  return ({ items }) => items.set(key, value);
}

export function unsetItem(key: string): Change {
  return ({ items }) => items.delete(key);
}

/** Prefers the record's own copy of the value, which other PHP items may share by reference. */
export function keepFlashItem(name: string, value: Stored): Change {
  return ({ items }) => {
    const stored = items.get(OLD_FLASH + name);
    items.set(NEW_FLASH + name, isSame(stored, value) ? stored! : value);
  };
}

export function setTempItem(key: string, item: TempItem): Change {
  return (contents) => (contents.temp ??= new Map()).set(key, item);
}

export function unsetTempItem(key: string): Change {
  return ({ temp }) => temp?.delete(key);
}

/**
 * Sweeps the old flashdata and makes the new old, or is undefined when there is none. It touches
 * only what this request saw, so a message that a parallel request has set since is kept.
 */
export function ageFlashdata(contents: Contents): Change | undefined {
  let seen: Map<string, Stored> | undefined;
  for (const key of contents.items.keys()) {
    if (key.startsWith(NEW_FLASH) || key.startsWith(OLD_FLASH)) {
      (seen ??= new Map()).set(key, contents.items.get(key)!);
    }
  }
  return seen && (({ items }) => ageSeen(items, seen));
}

function ageSeen(items: Map<string, Stored>, seen: Map<string, Stored>): void {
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
