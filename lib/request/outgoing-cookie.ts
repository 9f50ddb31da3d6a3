import { hasCode, SessionError, withCommas } from '../model/errors';
import type { Client } from '../http/client';
import { cookieSize, MAX_COOKIE_SIZE, setCookieLine } from '../http/cookies';
import type { Keeper } from '../records/keeper';
import { largestItems, type SessionState } from '../model/state';

/** Decides which cookie, if any, one response gives the browser. */
export class OutgoingCookie {
  /** The Set-Cookie header. Undefined leaves the browser's cookie alone. */
  line: string | undefined;
  /** Whether the response's headers have gone. */
  isSent = false;
  /** What is inside the cookie that the browser has, or will have after this response. */
  #text: string | undefined;
  #id: string | undefined;
  /** The session under an ID that the store has and the browser lacks. */
  #moved: SessionState | undefined;

  constructor(
    private readonly keeper: Keeper,
    private readonly client: Client,
  ) {}

  noteReceived(text: string, moved: SessionState | undefined): void {
    this.#text = text;
    if (!this.keeper.inCookie) this.#moved = moved;
  }

  /** Brings the cookie up to date with a session. One that another request ended gets none. */
  announce(state: SessionState | undefined): void {
    this.#moved = undefined;
    if (!state || (this.isSent && !this.keeper.inCookie)) return;
    const { format, settings } = this.keeper;
    const text = format.packCookie(state, this.keeper.inCookie);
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
    this.line = setCookieLine(settings, value, this.client.isSecure());
    this.#text = text;
    this.#id = state.builtIns.session_id;
  }

  expire(): void {
    const line = setCookieLine(this.keeper.settings, '', this.client.isSecure());
    if (this.isSent && this.keeper.inCookie && this.line !== line) throw headersSentError();
    this.#text = this.#moved = undefined;
    this.line = line;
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
    if (!isOutage || !this.keeper.format.recordsGrace) this.announce(this.#moved);
  }
}

function headersSentError(): SessionError {
  return new SessionError(
    'SESSION_HEADERS_SENT',
    "A session change was not saved: it needs a new cookie, and the response's headers have " +
      'been sent. Make the change before the route starts to write its response.',
  );
}
