const given = new WeakMap<object, Set<string>>();

/** A process warning, at most once for each code and `source`. */
export function warnOnce(source: object, code: string, message: string): void {
  if (hasWarned(source, code)) return;
  given.set(source, new Set(given.get(source)).add(code));
  process.emitWarning(message, { code });
}

export function hasWarned(source: object, code: string): boolean {
  return given.get(source)?.has(code) === true;
}
