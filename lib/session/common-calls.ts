import { argumentError, kindOf, withCommas } from '../model/errors';
import { MAX_LIFETIME } from '../model/expiry';
import { unixNow } from '../model/state';
import { toKey } from './arguments';
import { itemsOf } from './items';
import { ItemsProxyHandler, showItemsInLogs } from './properties';
import type { AllUserdata, Item, ItemOrMissing, Key } from './session-data';

type Callback = (error?: Error) => void;

// These classes and their subclasses are never instantiated. Their methods run with the session as
// `this` (see ci-session.ts). Each method takes a name away from the items, so helpers go outside.

/**
 * A call that every version has had since release 1.2. `CI_Session` only reserves its name, so that
 * an older subclass with a member of that name still compiles.
 */
export class LifetimeCalls {
  /**
   * Gives this session its own idle time, in place of `sess_expiration` and `sess_expire_on_close`.
   * With 0 the cookie lasts until the browser closes. With null the settings apply again. The most
   * is 400 days. It needs the native format.
   *
   * @example
   * ctx.session.set_expiration(form.remember ? 30 * 24 * 60 * 60 : 0); // on every login
   */
  set_expiration(seconds: number | null): void {
    if (seconds !== null) checkSeconds(seconds);
    const lifetime = seconds === null ? undefined : { seconds, setAt: unixNow() };
    itemsOf(this).use().setLifetime(lifetime);
  }
}

function checkSeconds(seconds: unknown): void {
  const isNumber = typeof seconds === 'number';
  if (isNumber && Number.isInteger(seconds) && seconds >= 0 && seconds <= MAX_LIFETIME) return;
  throw argumentError(
    `set_expiration() takes null or a whole number of seconds, not ${isNumber ? seconds : kindOf(seconds)}. ` +
      `The unit is seconds, and the most is ${withCommas(MAX_LIFETIME)}: browsers keep no cookie ` +
      'for more than 400 days.',
  );
}

/**
 * Calls that every version has. They are not members of `CI_Session`, so that a subclass can have
 * its own under the same names.
 */
export class CommonCalls {
  /**
   * Returns an object whose properties are the items, like PHP's `$_SESSION`. Changes to it are
   * saved, and a missing item is `undefined`. It has no methods, so an item may have any name.
   *
   * @example
   * ctx.session.get_userdata().save = 'draft'; // ctx.session.save is a method
   */
  get_userdata(): AllUserdata {
    const target = Object.create(null) as AllUserdata;
    showItemsInLogs(target);
    return new Proxy<AllUserdata>(target, new ItemsProxyHandler(itemsOf(this)));
  }

  /**
   * Sets an item to `change(current)`. If a parallel request changes the item first, `change` is
   * called again with that value, so it should have no side effects. For a missing item, `current`
   * is `false` in version 2, and `null` in versions 3 and 4.
   *
   * @example
   * ctx.session.update_userdata('views', (views) => Number(views) + 1);
   */
  update_userdata<K extends Key>(key: K, change: (current: ItemOrMissing<K>) => Item<K>): void {
    itemsOf(this).update(toKey(key), change as (current: unknown) => unknown);
  }

  /**
   * Calls `sess_regenerate()` and then the callback, as Passport expects. The boolean that
   * CodeIgniter 4 takes here is ignored, because the old ID always stops working.
   */
  regenerate(callback?: Callback | boolean): void {
    const session = this as unknown as { sess_regenerate(): void };
    session.sess_regenerate();
    if (typeof callback === 'function') queueMicrotask(callback);
  }

  /**
   * Saves the session now, as `sess_write()` does. If there is a callback, a failure is passed to
   * it. Otherwise the promise rejects.
   */
  save(callback?: Callback): Promise<void> {
    const session = this as unknown as { sess_write(): Promise<void> };
    const writing = session.sess_write();
    return callback ? writing.then(() => callback(), callback) : writing;
  }
}

// This is `extends` at run time only. Under versions 3 and 4, `CI_Session` has this class's type.
Object.setPrototypeOf(CommonCalls.prototype, LifetimeCalls.prototype);

const VERSION_4_CALL =
  /\bsession\.(get|set|has|remove|push|destroy|close|\w+(Flash|Temp)(data|Keys)) is not a function$/;

/**
 * Adds the fix to an error such as "ctx.session.get is not a function". Versions 2 and 3 cannot
 * have methods that throw a better error, because they leave version 4's names free for items.
 */
export function explainMissingCall(error: unknown): void {
  if (!(error instanceof TypeError) || !VERSION_4_CALL.test(error.message)) return;
  const message = `${error.message}. It needs ci_version: 4.`;
  const stack = error.stack?.replace(error.message, message);
  Object.assign(error, { stack, message });
}
