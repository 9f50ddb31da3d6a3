/** The stable codes of {@link SessionError}. docs/troubleshooting.md has the cure for each. */
export type SessionErrorCode =
  | 'SESSION_CONFIG'
  | 'SESSION_COOKIE_TOO_LARGE'
  | 'SESSION_RECORD_TOO_LARGE'
  | 'SESSION_RECORD_UNREADABLE'
  | 'SESSION_TABLE'
  | 'SESSION_FOLDER'
  | 'SESSION_STORE_UNAVAILABLE'
  | 'SESSION_HEADERS_SENT'
  | 'SESSION_ENDED'
  | 'SESSION_READ_ONLY'
  | 'SESSION_CSRF';

const STATUSES: Partial<Record<SessionErrorCode, number>> = {
  SESSION_STORE_UNAVAILABLE: 503,
  SESSION_CSRF: 403,
};

/** A failure of the session library. It never holds a key, a password, an ID or an item's value. */
export class SessionError extends Error {
  override readonly name = 'SessionError';
  readonly code: SessionErrorCode;
  /** The HTTP status that Koa answers with: 503 for a store's failure, 403 for a wrong token, or else 500. */
  readonly status: number;

  constructor(code: SessionErrorCode, message: string) {
    super(message);
    this.code = code;
    this.status = STATUSES[code] ?? 500;
  }
}

export function hasCode(error: unknown, ...codes: SessionErrorCode[]): error is SessionError {
  return error instanceof SessionError && codes.includes(error.code);
}

export function configError(message: string): SessionError {
  return new SessionError('SESSION_CONFIG', message);
}

/** A call was given something that it cannot take. */
export function argumentError(message: string): TypeError {
  return Object.assign(new TypeError(message), { code: 'SESSION_INVALID_ARGUMENT' });
}

export function itemError(key: string, problem: string): TypeError {
  return argumentError(`Cannot store the session item ${JSON.stringify(key)}: ${problem}`);
}

const routeErrors = new WeakSet<Error>();

/** Runs a route's own function in the midst of a save. What it throws is no fault of the store. */
export function asRouteError<T>(work: () => T): T {
  try {
    return work();
  } catch (thrown) {
    const error =
      typeof thrown === 'object' && thrown ? (thrown as Error) : new Error(String(thrown));
    routeErrors.add(error);
    throw error;
  }
}

/** Store clients attach the command and its arguments to their errors, so only words are kept. */
export function storeError(error: unknown): Error {
  if (error instanceof SessionError || routeErrors.has(error as Error)) return error as Error;
  const { code, message } = Object(error) as { code?: unknown; message?: unknown };
  const words = (typeof message === 'string' ? message : '')
    .replace(/['"`].*['"`]|[\da-zA-Z,-]{22,}|(?<=:\/\/)\S*(?=@)/gs, '…')
    .slice(0, 200);
  const cause = [typeof code === 'string' && !words.includes(code) && code, words].filter(Boolean);
  return unavailableError(`failed (${cause.join(': ') || 'no reason given'})`);
}

export function unavailableError(what: string): SessionError {
  return new SessionError(
    'SESSION_STORE_UNAVAILABLE',
    `The session store ${what}. Check that it is running, and that the settings reach it.`,
  );
}

export function withCommas(count: number): string {
  return count.toLocaleString('en-US');
}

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

/** A value's type in words, such as "an array", for an error that must not show the value. */
export function kindOf(value: unknown): string {
  if (value === null || value === undefined) return String(value);
  const kind =
    typeof value === 'object' ? Object.prototype.toString.call(value).slice(8, -1) : typeof value;
  return `${/^[aeiou]/i.test(kind) ? 'an' : 'a'} ${kind.toLowerCase()}`;
}

export function lostLockError(): SessionError {
  return new SessionError(
    'SESSION_STORE_UNAVAILABLE',
    "This request's session changes were not saved, because it lost the session's lock while its " +
      'route ran. The store may have restarted, or the process was stalled for some seconds. Repeat the request.',
  );
}

export function lockTimeoutError(seconds: number): SessionError {
  return new SessionError(
    'SESSION_STORE_UNAVAILABLE',
    `Other requests kept this session locked for longer than sess_lock_timeout (${seconds} s). Call ` +
      'session_write_close() early in slow PHP pages, leave slow routes out of sess_lock, or raise the setting.',
  );
}
