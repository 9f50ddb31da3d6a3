import type { OpenedCookie } from '../formats/format';
import { cookieSize, MAX_COOKIE_SIZE, setCookieLine } from '../http/cookies';
import { hasCode, SessionError, withCommas } from '../model/errors';
import { largestItems, unixNow } from '../model/state';
import { currentTurn } from '../storage/deadline';
import type { Repository, LoadedSession, Visit } from '../storage/repository';
import type { SessionResolver } from './resolver';

/*
 * A response's headers may leave long after its session was read or saved. By then another request
 * may have changed the ID or signed the user in, and our cookie would replace the live one.
 *
 * That can happen only to a renewal: a cookie for a stored session whose ID this request did not
 * choose. So a renewal leaves only in the turn of the event loop in which the store confirmed it.
 *
 * 1. Where the headers can wait (Koa's own response, `res.write()` and `res.end()`), the store is
 *    asked again first.
 * 2. Where they cannot (`writeHead()`), the renewal is left out, and the next request brings it.
 * 3. The exception is a browser whose cookie would stop working without it: see `#isNeeded()`.
 */

/** Seconds for which an unconfirmed renewal may still go to a cookie that is near its expiry. */
const RECENT = 5;

/** Decides which cookie, if any, one response gives the browser. */
export class OutgoingCookie {
  /** The Set-Cookie headers, ours last. Undefined leaves the browser's cookie alone. */
  lines: string[] | undefined;
  /** Whether the response's headers have gone. */
  isSent = false;
  /** The cookie that the request brought, and when the browser got it. */
  #received: { text: string; id: string; time: number } | undefined;
  /** What is inside the cookie that the browser has, or will have after this response. */
  #text: string | undefined;
  #id: string | undefined;
  /** The session as it was opened, if the store has a later cookie for it than the browser. */
  #renewed: LoadedSession | undefined;
  /** The session that `lines` is for, if they are only a renewal. */
  #renewal: LoadedSession | undefined;
  /** When the store last showed that the session's ID was current. */
  #confirmed = { turn: -1, second: 0 };

  constructor(
    private readonly repository: Repository,
    private readonly resolver: SessionResolver,
    private readonly visit: Visit,
  ) {}

  /** Whether this response has a renewal to send, or will have after its save. */
  get hasRenewal(): boolean {
    return !this.isSent && (this.#renewal ?? this.#renewed) !== undefined;
  }

  /** Whether the store should be asked again before the headers leave. */
  get needsConfirmation(): boolean {
    return this.hasRenewal && this.#confirmed.turn !== currentTurn();
  }

  noteReceived({ text, builtIns }: OpenedCookie, session: LoadedSession): void {
    const time = session.cookieTime ?? builtIns.last_activity;
    this.#received = { text, id: builtIns.session_id, time };
    this.#text = text;
    if (!session.record) return;
    if (session.renewed) this.#renewed = { ...session };
    if (session.renewed || session.resendsCookie) this.#noteConfirmed();
  }

  /** Follows a save. There is no session if another request has ended it. */
  announce(saved: LoadedSession | undefined, isNewId: boolean): void {
    this.#set(saved, isNewId);
    if (this.#renewal) this.#noteConfirmed();
  }

  /** The headers cannot wait for the save, so they carry the outcome that is expected. */
  anticipate(session: LoadedSession, isNewId: boolean): void {
    // Only the commit can tell which set-up this one goes on in.
    if (!session.origin) this.#set(session, isNewId);
  }

  /** The headers are leaving now. */
  finish(): void {
    if (this.needsConfirmation && !this.#isNeeded()) this.#dropRenewal();
    this.isSent = true;
  }

  expire(): void {
    this.#dropRenewal();
    const line = setCookieLine(this.repository.settings, '', this.visit.client);
    if (this.isSent && this.repository.inCookie && this.lines?.at(-1) !== line)
      throw headersSentError();
    this.#text = this.#renewed = undefined;
    this.#send(line);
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
    const { format } = this.#renewed?.home ?? this.repository;
    if (this.#renewed && (!isOutage || !format.storesGrace)) this.#set(this.#renewed, false);
  }

  #set(session: LoadedSession | undefined, isNewId: boolean): void {
    this.#dropRenewal();
    this.#renewed = undefined;
    const { format, settings, inCookie } = session?.home ?? this.repository;
    if (!session || (this.isSent && !inCookie)) return;
    const text = format.packCookie(session, inCookie);
    const isResent = (session.resendsCookie || session.hasMoved) && !this.lines && !this.isSent;
    if (text === this.#text && !isResent) return;
    if (this.isSent) throw headersSentError();
    const value = format.sealCookie(text);
    const size = cookieSize(settings.cookieName, value);
    if (size > MAX_COOKIE_SIZE) throw tooLargeError(size, session);
    if (!inCookie && !isNewId && !this.lines) this.#renewal = session;
    this.#send(setCookieLine(settings, value, this.visit.client), session);
    this.#text = text;
    this.#id = session.builtIns.session_id;
  }

  #noteConfirmed(): void {
    this.#confirmed = { turn: currentTurn(), second: unixNow() };
  }

  #dropRenewal(): void {
    if (!this.#renewal || this.isSent) return;
    this.#renewal = this.lines = this.#id = undefined;
    this.#text = this.#received?.text;
  }

  /** Whether leaving out the renewal is more likely to sign the user out than sending it. */
  #isNeeded(): boolean {
    if (!this.#renewal || !this.#received) return false;
    const { builtIns, contents, home } = this.#renewal;
    const { format, settings } = home ?? this.repository;
    // A record with no room to note it keeps the old ID for sess_rotation_grace only.
    if (builtIns.session_id !== this.#received.id && !contents.grace) return true;
    // In an app whose headers always leave this way, no later request would bring it either.
    const isNearExpiry = format.now() - this.#received.time >= settings.sess_expiration / 2;
    return isNearExpiry && unixNow() - this.#confirmed.second <= RECENT;
  }

  /** The expiry goes first, for a browser that takes the two cookies for one. */
  #send(line: string, session?: LoadedSession): void {
    const needsRewrite = this.resolver.outdatedCookie(this.visit, session);
    // A new session after a logout must not undo the expiry of the old cookie.
    const expiries = needsRewrite
      ? [setCookieLine(needsRewrite, '', this.visit.client)]
      : this.lines?.slice(0, -1);
    this.lines = expiries ? [...expiries, line] : [line];
  }
}

function tooLargeError(size: number, { contents }: LoadedSession): SessionError {
  return new SessionError(
    'SESSION_COOKIE_TOO_LARGE',
    `The session cookie would be ${withCommas(size)} bytes, and browsers drop one over ` +
      `${withCommas(MAX_COOKIE_SIZE)}. ${largestItems(contents)} Store less, or set ` +
      'sess_use_database.',
  );
}

function headersSentError(): SessionError {
  return new SessionError(
    'SESSION_HEADERS_SENT',
    "A session change was not saved: it needs a new cookie, and the response's headers have " +
      'been sent. Make the change before the route starts to write its response.',
  );
}
