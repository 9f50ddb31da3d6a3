import { setItem } from '../model/changes';
import { copyIn, copyOut, put, type Json, type Stored } from '../model/values';
import type { SessionHandle } from './item-rules';

interface LiveValue {
  readonly value: object;
  /** The item that it stands for. */
  stored: Stored | undefined;
  /** Its JSON when it last agreed with that item, and when it was last looked at. */
  agreed: string;
  seen: string;
}

const UNFIT = '';

/**
 * The objects and arrays that a route holds through properties. They are plain, so nothing tells
 * of a change: each is compared with its item when that is read, and before a save.
 */
export class LiveValues {
  readonly #values = new Map<string, LiveValue>();

  constructor(private readonly handle: SessionHandle) {}

  get(key: string): object | undefined {
    return this.#values.get(key)?.value;
  }

  /** `value` must agree with the item now. */
  track(key: string, value: object, json: Json): void {
    const agreed = JSON.stringify(json);
    const stored = this.handle.view.contents.items.get(key);
    this.#values.set(key, { value, stored, agreed, seen: agreed });
  }

  hasChanges(): boolean {
    for (const [key, live] of this.#values) if (textOf(key, live) !== live.seen) return true;
    return false;
  }

  /** Turns what has changed into changes of the session. Throws for what cannot be stored. */
  collect(key?: string): void {
    if (key === undefined) return this.#values.forEach((_, each) => this.collect(each));
    const live = this.#values.get(key);
    if (!live || (live.seen = textOf(key, live)) === live.agreed) return;
    const { contents } = this.handle.view;
    this.handle.change([setItem(contents, key, copyIn(key, live.value))], true);
    live.stored = contents.items.get(key);
    live.agreed = live.seen;
  }

  /** Lets go of the values whose items have been replaced by something else, or removed. */
  prune(): void {
    const { items } = this.handle.view.contents;
    for (const [key, live] of this.#values) {
      const stored = items.get(key);
      if (stored === live.stored) continue;
      const text = textOf(key, live);
      if (text !== JSON.stringify(stored)) this.#values.delete(key);
      else Object.assign(live, { stored, agreed: text, seen: text });
    }
  }

  /** Makes a value follow its item, as the route expects after a push. */
  refresh(key: string): void {
    const value = this.get(key) as Record<string, unknown> | undefined;
    const next = value && copyOut(this.handle.view.contents.items.get(key) ?? null);
    if (!value || typeof next !== 'object' || !next || Object.isSealed(value)) return;
    if (Array.isArray(next) !== Array.isArray(value)) return;
    if (Array.isArray(value)) value.length = 0;
    for (const name of Object.keys(value)) delete value[name];
    for (const [name, entry] of Object.entries(next)) put(value, name, entry);
  }
}

function textOf(key: string, { value }: LiveValue): string {
  try {
    return JSON.stringify(copyIn(key, value));
  } catch {
    return UNFIT;
  }
}
