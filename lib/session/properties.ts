import { inspect } from 'node:util';
import { argumentError } from '../model/errors';
import { ITEMS, type Items } from './items';

type Name = string | symbol;

/** Makes the properties of an object that has none of its own stand for the items. */
export class ItemProperties implements ProxyHandler<object> {
  constructor(protected readonly items: Items) {}

  /** What `util.inspect()` shows for this handler, under `showProxy`. */
  [inspect.custom](): object {
    return this.items.snapshot();
  }

  /** Whether a name belongs to the object itself, and so comes before any item. */
  protected isMember(_target: object, name: Name): boolean {
    return typeof name === 'symbol';
  }

  get(target: object, name: Name, receiver: object): unknown {
    if (name === ITEMS) return this.items;
    if (this.isMember(target, name)) return Reflect.get(target, name, receiver);
    return this.items.property(name as string);
  }

  set(target: object, name: Name, value: unknown, receiver: object): boolean {
    if (this.isMember(target, name)) return Reflect.set(target, name, value, receiver);
    this.items.assign(name as string, value);
    return true;
  }

  deleteProperty(target: object, name: Name): boolean {
    if (this.isMember(target, name)) return Reflect.deleteProperty(target, name);
    this.items.delete(name as string);
    return true;
  }

  has(target: object, name: Name): boolean {
    return this.isMember(target, name) ? name in target : this.items.has(name as string);
  }

  ownKeys(target: object): Name[] {
    const keys = Object.isExtensible(target) ? this.items.keys() : [];
    return [...Reflect.ownKeys(target), ...keys.filter((key) => !this.isMember(target, key))];
  }

  getOwnPropertyDescriptor(target: object, name: Name): PropertyDescriptor | undefined {
    if (this.isMember(target, name)) return Reflect.getOwnPropertyDescriptor(target, name);
    const key = name as string;
    if (!this.items.isListed(key)) return undefined;
    const get = (): unknown => this.items.property(key);
    const set = (value: unknown): void => this.items.assign(key, value);
    return { get, set, enumerable: true, configurable: true };
  }
}

/** The same for a session, whose methods and fields come first. */
export class SessionProperties extends ItemProperties {
  /** `await` and `JSON.stringify` look for the last two, and must not find an item. */
  protected override isMember(target: object, name: Name): boolean {
    if (typeof name === 'symbol' || name in target) return true;
    const { phase, handle } = this.items;
    return (
      phase === 'constructing' || name in handle.rules.calls || name === 'then' || name === 'toJSON'
    );
  }

  override get(target: object, name: Name, receiver: object): unknown {
    const value = super.get(target, name, receiver);
    return name === 'session_id' && !(name in target)
      ? (value ?? this.items.handle.view.builtIns?.session_id)
      : value;
  }

  override has(target: object, name: Name): boolean {
    return (
      super.has(target, name) || name === 'session_id' || name in this.items.handle.rules.calls
    );
  }

  override set(target: object, name: Name, value: unknown, receiver: object): boolean {
    const isSettled = typeof name === 'string' && this.items.phase !== 'constructing';
    if (!isSettled || !this.isMember(target, name) || isField(target, name)) {
      return super.set(target, name, value, receiver);
    }
    // A test's spy takes the place of a method, for this one session.
    if (typeof value === 'function' && typeof Reflect.get(target, name, receiver) === 'function') {
      return Reflect.defineProperty(target, name, asMethod(value));
    }
    throw argumentError(
      `ctx.session.${name} cannot be assigned: the name is the session's own. ` +
        `Call ctx.session.set_userdata(${JSON.stringify(name)}, value).`,
    );
  }

  /** Spies look for a method's descriptor, and a version's calls are on no prototype of ours. */
  override getOwnPropertyDescriptor(target: object, name: Name): PropertyDescriptor | undefined {
    const { phase, handle } = this.items;
    const isVersionCall =
      phase !== 'constructing' && !(name in target) && name in handle.rules.calls;
    if (isVersionCall) return asMethod(Reflect.get(handle.rules.calls, name));
    return super.getOwnPropertyDescriptor(target, name);
  }
}

function asMethod(value: unknown): PropertyDescriptor {
  return { value, writable: true, enumerable: false, configurable: true };
}

/** Whether a subclass has a field or an accessor of this name. */
function isField(target: object, name: string): boolean {
  // A field is enumerable, and a spy that was put in a method's place is not.
  if (Object.prototype.propertyIsEnumerable.call(target, name)) return true;
  for (let at: unknown = target; at && at !== Object.prototype; at = Object.getPrototypeOf(at)) {
    const found = Object.getOwnPropertyDescriptor(at, name);
    if (found) return typeof found.value !== 'function';
  }
  return false;
}
