import { toKey } from './arguments';
import { itemsOf } from './items';
import { showItemsInLogs } from './logging';
import { ItemProperties } from './properties';
import type { AllUserdata, Item, ItemOrMissing, Key } from './session-data';

type Callback = (error?: Error) => void;

/**
 * Calls that every version has. They are not members of `CI_Session`, so that a subclass can have
 * its own under the same names.
 */
export class CommonCalls {
  /** The live items, as `$_SESSION` has them, with no methods in the way. */
  get_userdata(): AllUserdata {
    const target = Object.create(null) as AllUserdata;
    showItemsInLogs(target);
    return new Proxy<AllUserdata>(target, new ItemProperties(itemsOf(this)));
  }

  /**
   * Sets an item to `change(current)`. If a parallel request changes the item first, `change` is
   * called again with that value, so it should do nothing else.
   */
  update_userdata<K extends Key>(key: K, change: (current: ItemOrMissing<K>) => Item<K>): void {
    itemsOf(this).update(toKey(key), change as (current: unknown) => unknown);
  }

  /** `sess_regenerate()`, with a callback as Passport passes one. A boolean is ignored. */
  regenerate(callback?: Callback | boolean): void {
    (this as unknown as { sess_regenerate(): void }).sess_regenerate();
    if (typeof callback === 'function') queueMicrotask(callback);
  }

  /** `sess_write()`. A failure goes to the callback, if there is one. */
  save(callback?: Callback): Promise<void> {
    const writing = (this as unknown as { sess_write(): Promise<void> }).sess_write();
    return callback ? writing.then(() => callback(), callback) : writing;
  }
}

const VERSION_4_CALL =
  /\bsession\.(get|set|has|remove|push|destroy|close|\w+(Flash|Temp)(data|Keys)) is not a function$/;

/** Version 4's names are free for items under the others, so a call of one fails in the engine. */
export function explainMissingCall(error: unknown): void {
  if (!(error instanceof TypeError) || !VERSION_4_CALL.test(error.message)) return;
  const message = `${error.message}. It needs ci_version: 4.`;
  Object.assign(error, { stack: error.stack?.replace(error.message, message), message });
}
