import { inspect, type InspectOptions } from 'node:util';
import { itemsOf, type Items } from './items';

/**
 * Makes `console.log()` and `util.inspect()` show a session's items. Node looks past a Proxy, at
 * the object behind it, which has none. `target` is that object, or its prototype.
 */
export function showItemsInLogs(target: object): void {
  Object.defineProperty(target, inspect.custom, {
    value: describe,
    writable: true,
    configurable: true,
  });
}

function describe(this: object, depth: number | null, options: InspectOptions): string {
  const name = (Object.getPrototypeOf(this) as object | null)?.constructor.name ?? 'Session';
  // Under showProxy, `this` is the object behind the Proxy. The handler shows the items instead.
  const items = itemsOf(this) as Items | undefined;
  if (!items || (depth !== null && depth < 0)) return `[${name}]`;
  return `${name} ${inspect(items.snapshot(), { ...options, depth })}`;
}
