import { argumentError, withCommas } from '../model/errors';
import { MAX_LIFETIME } from '../model/expiry';
import { kindOf } from '../model/kinds';
import { unixNow } from '../model/state';
import { itemsOf } from './items';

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
