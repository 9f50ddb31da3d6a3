import { inspect, type InspectOptions } from 'node:util';
import { argumentError, warnOnce } from '../model/errors';
import { ITEMS, itemsOf, type Items } from './items';

/*
 * `ctx.session` is a Proxy, so that `ctx.session.cart` can stand for the item "cart". So is the
 * object that `get_userdata()` returns. Each trap takes the same steps:
 *
 * 1. It asks `isMember()` whether the name belongs to the object itself, as a method or field does.
 * 2. For a member, it acts on the target, as if there were no Proxy.
 * 3. For any other name, it acts on the item with that key, through `Items`.
 *
 * What must stay true:
 * - A member comes before an item, so that no stored data can take the place of a method.
 * - Assigning data to a method's name throws, because that data would never be saved.
 * - `then` and `toJSON` on a session are never items. `await` and `JSON.stringify()` look for them.
 * - Whatever a driver's constructor assigns is a field, and is not saved.
 */

type PropertyName = string | symbol;

/** The handler for the result of `get_userdata()`, on which every string names an item. */
export class ItemsProxyHandler implements ProxyHandler<object> {
  constructor(protected readonly items: Items) {}

  /** With `showProxy`, `util.inspect()` prints the handler. This makes it print the items. */
  [inspect.custom](): object {
    return this.items.snapshot();
  }

  /** Whether a name belongs to the object itself, and so comes before any item. */
  protected isMember(_target: object, name: PropertyName): boolean {
    return typeof name === 'symbol';
  }

  get(target: object, name: PropertyName, receiver: object): unknown {
    if (name === ITEMS) return this.items;
    if (this.isMember(target, name)) return Reflect.get(target, name, receiver);
    return this.getItem(name as string);
  }

  protected getItem(key: string): unknown {
    return this.items.getProperty(key);
  }

  set(target: object, name: PropertyName, value: unknown, receiver: object): boolean {
    if (this.isMember(target, name)) return Reflect.set(target, name, value, receiver);
    this.items.setProperty(name as string, value);
    return true;
  }

  deleteProperty(target: object, name: PropertyName): boolean {
    if (this.isMember(target, name)) return Reflect.deleteProperty(target, name);
    this.items.deleteProperty(name as string);
    return true;
  }

  has(target: object, name: PropertyName): boolean {
    return this.isMember(target, name) ? name in target : this.items.has(name as string);
  }

  ownKeys(target: object): PropertyName[] {
    // JavaScript forbids a Proxy to list extra keys once its target is frozen or sealed.
    const itemKeys = Object.isExtensible(target) ? this.items.enumerableKeys() : [];
    const visibleKeys = itemKeys.filter((key) => !this.isMember(target, key));
    return [...Reflect.ownKeys(target), ...visibleKeys];
  }

  getOwnPropertyDescriptor(target: object, name: PropertyName): PropertyDescriptor | undefined {
    if (this.isMember(target, name)) return Reflect.getOwnPropertyDescriptor(target, name);
    const key = name as string;
    if (!this.items.isEnumerable(key)) return undefined;
    // With accessors, `Object.keys()` does not have to copy each item and make it a live value.
    const get = (): unknown => this.items.getProperty(key);
    const set = (value: unknown): void => this.items.setProperty(key, value);
    return { get, set, enumerable: true, configurable: true };
  }
}

/** The handler for `ctx.session`, which has methods, fields and `session_id` as well as items. */
export class SessionProxyHandler extends ItemsProxyHandler {
  protected override isMember(target: object, name: PropertyName): boolean {
    if (typeof name === 'symbol' || name in target) return true;
    if (this.items.isConstructing) return true;
    return this.#isVersionCall(name) || name === 'then' || name === 'toJSON';
  }

  protected override getItem(key: string): unknown {
    const value = this.items.getProperty(key);
    if (key === 'isNew' && !this.items.has(key)) warnOfIsNew(this.items);
    if (key !== 'session_id') return value;
    // Versions 3 and 4 have no built-in items, but they do have this property.
    return value ?? this.items.request.view.builtIns?.session_id;
  }

  override has(target: object, name: PropertyName): boolean {
    return super.has(target, name) || name === 'session_id' || this.#isVersionCall(name);
  }

  override set(target: object, name: PropertyName, value: unknown, receiver: object): boolean {
    if (name === 'maxAge' && value !== undefined && this.#isMissingItem(target, name)) {
      warnOfMaxAge(this.items);
    }
    if (typeof name === 'symbol' || !this.#isReservedName(target, name)) {
      return super.set(target, name, value, receiver);
    }
    // A test may put a spy in the place of a method, for this one session.
    if (typeof value === 'function' && typeof Reflect.get(target, name, receiver) === 'function') {
      return Reflect.defineProperty(target, name, methodDescriptor(value));
    }
    throw argumentError(
      `ctx.session.${name} cannot be assigned: the name is the session's own. ` +
        `Call ctx.session.set_userdata(${JSON.stringify(name)}, value).`,
    );
  }

  /**
   * Spy libraries search the prototype chain for a method's descriptor. A version's methods have no
   * descriptor there (see ci-session.ts), so this trap reports them as the session's own.
   */
  override getOwnPropertyDescriptor(
    target: object,
    name: PropertyName,
  ): PropertyDescriptor | undefined {
    if (this.items.isConstructing || name in target || !this.#isVersionCall(name)) {
      return super.getOwnPropertyDescriptor(target, name);
    }
    const method: unknown = Reflect.get(this.items.request.rules.calls, name);
    return methodDescriptor(method);
  }

  #isVersionCall(name: PropertyName): boolean {
    return name in this.items.request.rules.calls;
  }

  #isMissingItem(target: object, name: string): boolean {
    return !this.isMember(target, name) && !this.items.has(name);
  }

  /** Whether data cannot be assigned to a name, because it is neither an item nor a field. */
  #isReservedName(target: object, name: string): boolean {
    if (this.items.isConstructing) return false;
    return this.isMember(target, name) && !isField(target, name);
  }
}

function methodDescriptor(value: unknown): PropertyDescriptor {
  return { value, writable: true, enumerable: false, configurable: true };
}

/** Whether a subclass has a field or an accessor of this name. */
function isField(target: object, name: string): boolean {
  // A field is enumerable, and a spy that was put in a method's place is not.
  if (Object.prototype.propertyIsEnumerable.call(target, name)) return true;
  let owner: unknown = target;
  while (owner && owner !== Object.prototype) {
    const descriptor = Object.getOwnPropertyDescriptor(owner, name);
    if (descriptor) return typeof descriptor.value !== 'function';
    owner = Object.getPrototypeOf(owner);
  }
  return false;
}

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

// Two of koa-session's members are ordinary item names here, so code that relies on them goes wrong
// with no error. An app may have items of those names, so each gets a warning and is still allowed.

/** Call this when a route reads `ctx.session.isNew`, and there is no such item. */
function warnOfIsNew(items: Items): void {
  warnOnceForMiddleware(
    items,
    'SESSION_IS_NEW',
    'ctx.session.isNew is undefined here, unlike in koa-session, so "if (!ctx.session.isNew)" lets ' +
      "everyone in. Test an item that your login sets, as in ctx.session.has_userdata('user_id'). " +
      "If isNew is an item of your own, read it with userdata('isNew'), which gives no warning.",
  );
}

/** Call this when a route assigns `ctx.session.maxAge`, and there is no such item. */
function warnOfMaxAge(items: Items): void {
  warnOnceForMiddleware(
    items,
    'SESSION_MAX_AGE',
    'Assigning ctx.session.maxAge stores an item here, and unlike in koa-session it does not change ' +
      'how long the session lasts. Call ctx.session.set_expiration(), which takes seconds and not ' +
      "milliseconds. If maxAge is an item of your own, store it with set_userdata('maxAge', value), " +
      'which gives no warning.',
  );
}

function warnOnceForMiddleware(items: Items, code: string, message: string): void {
  // Each ciSession() has one object of rules, which all its requests share.
  warnOnce(items.request.rules, code, message);
}
