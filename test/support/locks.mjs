// For the tests of sess_lock.
import { setTimeout as pause } from 'node:timers/promises';
import { SHARDED, SHARED } from './shared-stores.mjs';
import { gate, onCleanUp } from './site.mjs';
import { CLUSTER, inVersion, STORES } from './stores.mjs';

export const NATIVE_LOCKS = inVersion(3, [...STORES, CLUSTER]);
export const PHP_LOCKS = [...SHARED, SHARDED];
export const ALL_LOCKS = [...NATIVE_LOCKS, ...PHP_LOCKS];

/** A ported controller: it reads the cart, waits, and stores the cart with one more line. */
export const addLine =
  (line, wait = () => pause(2)) =>
  async (session) => {
    const cart = session.userdata('cart') || [];
    await wait();
    session.set_userdata('cart', [...cart, line]);
  };

/**
 * A request that may have to wait for the lock. `entered` resolves when its route starts, and `isInside`
 * says whether it has. `finish(route)` lets it go on, and resolves to the response.
 */
export function queue(browser, options) {
  const [entered, released] = [gate(), gate()];
  onCleanUp(() => released.open(() => {}));
  const response = browser.request(async (session, ctx) => {
    request.isInside = true;
    entered.open(session);
    const route = await released;
    return route(session, ctx);
  }, options);
  const finish = (route = () => {}) => (released.open(route), response);
  const request = { isInside: false, entered, response, finish };
  return request;
}

/** Long enough for a request that did not have to wait to have reached its route. */
export const aMoment = () => pause(60);
