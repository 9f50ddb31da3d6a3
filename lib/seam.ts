import type { Change } from './changes';
import type { BuiltIns, RejectionReason, SessionState } from './state';
import type { SessionRecord } from './store/contract';

// What CI_Session asks of a driver. The methods have symbols for names, which keeps them out of
// the public API and clear of whatever a subclass adds.
export const inCookie: unique symbol = Symbol('inCookie');
export const load: unique symbol = Symbol('load');
export const save: unique symbol = Symbol('save');
export const end: unique symbol = Symbol('end');

/** The cookie driver answers at once, which spares its requests the cost of promises. */
export type NowOrLater<T> = T | Promise<T>;

export function andThen<T, U>(
  value: NowOrLater<T>,
  next: (value: T) => NowOrLater<U>,
): NowOrLater<U> {
  return value instanceof Promise ? value.then(next) : next(value);
}

export interface LoadedSession extends SessionState {
  /** For a server-side driver: the record as last read or written. */
  record?: SessionRecord;
}

/** The rules that a driver applies, for one request, to the session that it finds. */
export interface Admission {
  readonly isReadOnly: boolean;
  refuse(state: SessionState): RejectionReason | undefined;
  /** The built-in items after a timed ID change, if one is due. */
  renew(builtIns: BuiltIns): BuiltIns | undefined;
  report(error: unknown): void;
}

export interface Commit {
  readonly changes: readonly Change[];
  /** Whether any of the changes is the route's own. */
  readonly isWritten: boolean;
  /** Until its first save, a request's view is exactly the record that it read, with its changes. */
  readonly isFirst: boolean;
  /** The random ID that this request gave the session, if it did. */
  readonly newId: string | undefined;
}
