import { argumentError } from '../model/errors';

const REQUIRED_METHODS = ['read', 'insert', 'replace', 'remove'];
const OPTIONAL_METHODS = ['collect', 'ready', 'close'];

/** Throws unless `given` has the methods of a store, and says what to pass instead. */
export function requireStore(given: unknown): void {
  const members = Object(given) as Record<string, unknown>;
  const isMethod = (name: string): boolean => typeof members[name] === 'function';
  const missing = REQUIRED_METHODS.filter((name) => !isMethod(name));

  if (missing.length === 0) {
    const wrong = OPTIONAL_METHODS.find((name) => members[name] && !isMethod(name));
    if (wrong) throw argumentError(`The store's ${wrong} must be a method, or be left out.`);
    return;
  }
  if (isMethod('then')) {
    throw argumentError('checkStore() takes a store, not a promise. Await it first.');
  }
  if (typeof given === 'object' && given !== null) {
    throw argumentError(
      `The store lacks ${missing.map((name) => `${name}()`).join(', ')}. ` +
        'A SessionStore needs read(), insert(), replace() and remove().',
    );
  }
  const kind = isMethod('openStore') ? 'a driver class' : kindOfValue(given);
  throw argumentError(
    `checkStore() takes a store, not ${kind}. Pass what your driver's openStore() returns.`,
  );
}

/** The value itself is not shown, since it may be a URL with a password. */
function kindOfValue(value: unknown): string {
  return value === undefined || value === null ? String(value) : `a ${typeof value}`;
}
