import { inspect, type InspectOptions } from 'node:util';
import { itemsOf, type Items } from './items';

/**
 * Makes `console.log()` and `util.inspect()` show a session's items. Node skips a Proxy's traps
 * and inspects its target, which holds no items. Pass that target, or its prototype.
 */
export function showItemsInLogs(target: object): void {
  Object.defineProperty(target, inspect.custom, {
    value: inspectSession,
    writable: true,
    configurable: true,
  });
}

function inspectSession(this: object, depth: number | null, options: InspectOptions): string {
  const prototype = Object.getPrototypeOf(this) as object | null;
  const name = prototype?.constructor.name ?? 'Session';
  // With `showProxy`, `this` is the target and has no items. The Proxy's handler shows them then.
  const items = itemsOf(this) as Items | undefined;
  const isTooDeep = depth !== null && depth < 0;
  if (!items || isTooDeep) return `[${name}]`;
  return `${name} ${inspect(items.snapshot(), { ...options, depth })}`;
}
