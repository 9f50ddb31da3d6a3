import type { Contents, TempItem } from './state';
import type { Json } from './values';

/**
 * One thing that a request did. It is applied at once to the request's view of the session, and
 * again at commit to the stored record, which other requests may have changed by then.
 */
export type Change = (contents: Contents) => void;

/** Throws at once if the format would lose the value. `seen` is the request's view. */
export function setItem(seen: Contents, key: string, value: Json): Change {
  const previous = seen.items.get(key);
  const admitted = seen.encodeValue(key, value, previous);
  return ({ items, encodeValue }) => {
    const current = items.get(key);
    items.set(
      key,
      encodeValue === seen.encodeValue && current === previous
        ? admitted
        : encodeValue(key, value, current),
    );
  };
}

export function unsetItem(key: string): Change {
  return ({ items }) => items.delete(key);
}

export function setTempItem(key: string, item: TempItem): Change {
  return (contents) => (contents.temp ??= new Map()).set(key, item);
}

export function unsetTempItem(key: string): Change {
  return ({ temp }) => temp?.delete(key);
}
