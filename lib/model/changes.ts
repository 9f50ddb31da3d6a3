import type { Contents, TempItem } from './state';
import { OversizedValue, type CopiedValue, type Json } from './values';

/**
 * One thing that a request did to its session, such as setting an item. It is applied at once to
 * the request's own copy. If another request has saved in the meantime, it is applied again to the
 * newer record. That is why parallel writes to different items all land.
 */
export type Change = (contents: Contents) => void;

/** Throws at once if the format would lose the value. `seen` is the request's own copy. */
export function setItem(seen: Contents, key: string, value: CopiedValue): Change {
  if (value instanceof OversizedValue) {
    return ({ items }) => items.set(key, new OversizedValue(key, value.limit, items.get(key)));
  }
  const previous = seen.items.get(key);
  const encoded = seen.encodeValue(key, value, previous);
  return ({ items, encodeValue }) => {
    const current = items.get(key);
    // The encoding depends on the format and on the value that it replaces.
    const isSameFormat = encodeValue === seen.encodeValue;
    try {
      const isEncodingValid = isSameFormat && current === previous;
      items.set(key, isEncodingValid ? encoded : encodeValue(key, value, current));
    } catch (error) {
      if (!isSameFormat) throw error;
      // PHP has since changed an enum or object in the item. The later write replaces all of it.
      items.set(key, encoded);
    }
  };
}

export function unsetItem(key: string): Change {
  return ({ items }) => items.delete(key);
}

export function setTempItem(key: string, value: CopiedValue, lastSecond: number): Change {
  // Tempdata is only ever read by `copyOut()` and `JSON.stringify()`, which both take a stand-in.
  const item: TempItem = [value as Json, lastSecond];
  return (contents) => {
    contents.temp ??= new Map();
    contents.temp.set(key, item);
  };
}

export function unsetTempItem(key: string): Change {
  return ({ temp }) => temp?.delete(key);
}
