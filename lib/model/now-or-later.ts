/** The cookie driver answers at once, which spares its requests the cost of promises. */
export type NowOrLater<T> = T | Promise<T>;

export function andThen<T, U>(
  value: NowOrLater<T>,
  next: (value: T) => NowOrLater<U>,
): NowOrLater<U> {
  return value instanceof Promise ? value.then(next) : next(value);
}
