import { cookieSize, MAX_COOKIE_SIZE, setCookieLine } from '../http/cookies';
import { hasCode, SessionError, withCommas } from '../model/errors';
import { largestItems } from '../model/state';
import type { Keeper, LoadedSession, Visit } from '../records/keeper';
import type { Custody } from './arrival';

/** Decides which cookie, if any, one response gives the browser. */
export class OutgoingCookie {
  /** The Set-Cookie headers, ours last. Undefined leaves the browser's cookie alone. */
  lines: string[] | undefined;
  /** Whether the response's headers have gone. */
  isSent = false;
  /** What is inside the cookie that the browser has, or will have after this response. */
  #text: string | undefined;
  #id: string | undefined;
  /** The session under an ID that the store has and the browser lacks. */
  #renewed: LoadedSession | undefined;

  constructor(
    private readonly keeper: Keeper,
    private readonly custody: Custody,
    private readonly visit: Visit,
  ) {}

  noteReceived(text: string, session: LoadedSession): void {
    this.#text = text;
    if (session.renewed && session.record) this.#renewed = { ...session };
  }

  /** Brings the cookie up to date with a session. One that another request ended gets none. */
  announce(session: LoadedSession | undefined): void {
    this.#renewed = undefined;
    const { format, settings, inCookie } = session?.home ?? this.keeper;
    if (!session || (this.isSent && !inCookie)) return;
    const text = format.packCookie(session, inCookie);
    const isResent = (session.resendsCookie || session.hasMoved) && !this.lines && !this.isSent;
    if (text === this.#text && !isResent) return;
    if (this.isSent) throw headersSentError();
    const value = format.sealCookie(text);
    const size = cookieSize(settings.cookieName, value);
    if (size > MAX_COOKIE_SIZE) {
      throw new SessionError(
        'SESSION_COOKIE_TOO_LARGE',
        `The session cookie would be ${withCommas(size)} bytes, and browsers drop one over ` +
          `${withCommas(MAX_COOKIE_SIZE)}. ${largestItems(session.contents)} Store less, or set ` +
          'sess_use_database.',
      );
    }
    this.#send(setCookieLine(settings, value, this.visit.client), session);
    this.#text = text;
    this.#id = session.builtIns.session_id;
  }

  expire(): void {
    const line = setCookieLine(this.keeper.settings, '', this.visit.client);
    if (this.isSent && this.keeper.inCookie && this.lines?.at(-1) !== line)
      throw headersSentError();
    this.#text = this.#renewed = undefined;
    this.#send(line);
  }

  /** The headers cannot wait for the store, so they carry the outcome that is expected. */
  anticipate(session: LoadedSession | undefined): void {
    if (!session) this.expire();
    // Only the commit can tell which set-up this one goes on in.
    else if (!session.origin) this.announce(session);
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
    const { format } = this.#renewed?.home ?? this.keeper;
    if (!isOutage || !format.recordsGrace) this.announce(this.#renewed);
  }

  /** The expiry goes first, for a browser that takes the two cookies for one. */
  #send(line: string, session?: LoadedSession): void {
    const outdated = this.custody.outdatedCookie(this.visit, session);
    // A new session after a logout must not undo the expiry of the old cookie.
    const expiries = outdated
      ? [setCookieLine(outdated, '', this.visit.client)]
      : this.lines?.slice(0, -1);
    this.lines = expiries ? [...expiries, line] : [line];
  }
}

function headersSentError(): SessionError {
  return new SessionError(
    'SESSION_HEADERS_SENT',
    "A session change was not saved: it needs a new cookie, and the response's headers have " +
      'been sent. Make the change before the route starts to write its response.',
  );
}
