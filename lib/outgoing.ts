import { hasCode, SessionError, withCommas } from './errors';
import { cookieSize, MAX_COOKIE_SIZE } from './http/cookies';
import type { Runtime } from './runtime';
import { largestItems, type SessionState } from './state';

/** Decides which cookie, if any, one response gives the browser. */
export class OutgoingCookie {
  /** Undefined leaves the browser's cookie alone, and the empty string expires it. */
  value: string | undefined;
  /** Whether the response's headers have gone. */
  isSent = false;
  readonly #runtime: Runtime;
  readonly #holdsItems: boolean;
  /** What is inside the cookie that the browser has, or will have after this response. */
  #text: string | undefined;
  #id: string | undefined;
  /** The session under an ID that the store has and the browser lacks. */
  #moved: SessionState | undefined;

  constructor(runtime: Runtime, holdsItems: boolean) {
    this.#runtime = runtime;
    this.#holdsItems = holdsItems;
  }

  noteReceived(text: string, moved: SessionState | undefined): void {
    this.#text = text;
    if (!this.#holdsItems) this.#moved = moved;
  }

  /** Brings the cookie up to date with a session. One that another request ended gets none. */
  announce(state: SessionState | undefined): void {
    this.#moved = undefined;
    if (!state || (this.isSent && !this.#holdsItems)) return;
    const { format, settings } = this.#runtime;
    const text = format.packCookie(state, this.#holdsItems);
    if (text === this.#text) return;
    if (this.isSent) throw headersSentError();
    const value = format.sealCookie(text);
    const size = cookieSize(settings.cookieName, value);
    if (size > MAX_COOKIE_SIZE) {
      throw new SessionError(
        'SESSION_COOKIE_TOO_LARGE',
        `The session cookie would be ${withCommas(size)} bytes, and browsers drop one over ` +
          `${withCommas(MAX_COOKIE_SIZE)}. ${largestItems(state.contents)} Store less, or set ` +
          'sess_use_database.',
      );
    }
    this.value = value;
    this.#text = text;
    this.#id = state.builtIns.session_id;
  }

  expire(): void {
    if (this.isSent && this.#holdsItems && this.value !== '') throw headersSentError();
    this.#text = this.#moved = undefined;
    this.value = '';
  }

  /** The headers cannot wait for the store, so they carry the outcome that is expected. */
  anticipate(state: SessionState | undefined): void {
    if (state) this.announce(state);
    else this.expire();
  }

  /** Storing a session under an ID that the browser will never hear of would lose it. */
  assertDeliverable(newId: string): void {
    if (this.isSent && newId !== this.#id) throw headersSentError();
  }

  /**
   * After a failed save, an ID change that was made before it still stands. An outage leaves the
   * cookie alone, unless the format would let the old one lapse.
   */
  fallBack(error: unknown): void {
    const isOutage = hasCode(error, 'SESSION_STORE_UNAVAILABLE');
    if (!isOutage || !this.#runtime.format.recordsGrace) this.announce(this.#moved);
  }
}

function headersSentError(): SessionError {
  return new SessionError(
    'SESSION_HEADERS_SENT',
    "A session change was not saved: it needs a new cookie, and the response's headers have " +
      'been sent. Make the change before the route starts to write its response.',
  );
}
