/**
 * A result that a store gives as a promise, and the cookie driver gives at once. The cookie driver
 * must be synchronous, because it may have to save inside `res.writeHead()`, which cannot wait.
 */
export type MaybePromise<T> = T | Promise<T>;

/** Like `value.then(next)`, but it stays synchronous when `value` is not a promise. */
export function andThen<T, U>(
  value: MaybePromise<T>,
  next: (value: T) => MaybePromise<U>,
): MaybePromise<U> {
  return value instanceof Promise ? value.then(next) : next(value);
}
