import type { OpenedCookie } from '../formats/format';
import type { Client } from '../http/client';
import { cookieSize, expiredCookieLine, MAX_COOKIE_SIZE, setCookieLine } from '../http/cookies';
import { hasCode, SessionError, withCommas } from '../model/errors';
import { cookieMaxAge, isHalfExpired, isLifetimeRunningOut, isSameLifetime } from '../model/expiry';
import { largestItems, unixNow, type Lifetime, type SessionState } from '../model/state';
import { currentTurn } from '../storage/event-loop';
import type {
  ChangeSet,
  LoadedSession,
  Repository,
  SaveOutcome,
  Saver,
} from '../storage/repository';
import type { PendingSession } from './pending-session';
import type { ResolvedSession } from './resolver';

/*
 * Decides which cookie, if any, one response gives the browser. It gives none if the browser's
 * cookie is still right.
 *
 * The hard case is late headers. They may leave long after the session was read or saved. By then
 * another request may have rotated the ID or signed the user in, and our cookie would replace the
 * live one with a dead one.
 *
 * That can happen only to a renewal cookie: one for a stored session whose ID this request did not
 * choose. So a renewal cookie leaves only in the turn of the event loop in which the store showed
 * it to be current.
 *
 * 1. Where the headers can wait (Koa's own response, `res.write()` and `res.end()`), the store is
 *    asked again first. That is the "recheck".
 * 2. Where they cannot (`writeHead()`), the cookie is left out, and a later response brings it.
 * 3. The exception is a browser whose cookie would stop working without it: see `#isRenewalUrgent()`.
 */

/** For how many seconds after the last check an urgent renewal cookie may still leave. */
const RECENT_SECONDS = 5;

interface SessionWithSaver {
  session: LoadedSession;
  saver: Saver;
}

export class OutgoingCookie {
  /** The Set-Cookie headers, with the session's own last. Undefined leaves the browser's cookie alone. */
  lines: string[] | undefined;
  /** Whether the response's headers have left. */
  isSent = false;
  /** The cookie that the request brought, and when the browser got it. */
  #received: { cookie: OpenedCookie; time: number } | undefined;
  /** The lifetime that the session had when it was loaded. */
  #loadedLifetime: Lifetime | undefined;
  /** The lifetime in `lines`. */
  #lifetime: Lifetime | undefined;
  /** The payload of the cookie that the browser will have after this response. */
  #text: string | undefined;
  /** The session ID in `lines`. */
  #id: string | undefined;
  /** Until the first save: the session as it was loaded, if the store has renewed it. */
  #renewedOnLoad: SessionWithSaver | undefined;
  /** The session that `lines` are for, if they are a renewal cookie. */
  #renewalInLines: SessionWithSaver | undefined;
  /** When the store last showed that the session's ID was current. */
  #lastCheck = { turn: -1, second: 0 };

  constructor(
    /** The repository whose cookie a logout expires. */
    private readonly repository: Repository,
    private readonly client: Client,
  ) {}

  /** Whether this response has a renewal cookie to send, or will have one after its save. */
  get hasRenewal(): boolean {
    return !this.isSent && (this.#renewalInLines ?? this.#renewedOnLoad) !== undefined;
  }

  /** Whether the store should be asked again before the headers leave. */
  get needsRecheck(): boolean {
    return this.hasRenewal && this.#lastCheck.turn !== currentTurn();
  }

  noteReceived({ cookie, session, saver }: ResolvedSession): void {
    this.#received = { cookie, time: session.cookieTime ?? cookie.builtIns.last_activity };
    this.#loadedLifetime = session.contents.lifetime;
    this.#text = cookie.text;
    if (!session.record) return;
    if (session.isCookieStale) this.#renewedOnLoad = { session: { ...session }, saver };
    if (session.isCookieStale || session.resendsCookie) this.#noteCheck();
  }

  /** Sets the cookie for what was saved. If the session has ended, the browser's is left alone. */
  setAfterSave(outcome: SaveOutcome, saver: Saver, { newId }: ChangeSet): void {
    if (outcome === 'ended') return this.#forgetRenewal();
    this.#set({ session: outcome, saver }, newId);
    if (this.#renewalInLines) this.#noteCheck();
  }

  /** For headers that cannot wait for the save: sets the cookie that the save is expected to give. */
  setExpected(pending: PendingSession): void {
    if (!pending.saver.isUndecided) this.#set(pending, pending.newId);
  }

  /**
   * A save has failed, but a rotation that was stored before it still stands, so its cookie goes
   * out. In an outage the cookie is left alone, unless the format cannot keep the old ID working.
   */
  setAfterFailure(error: unknown): void {
    const renewed = this.#renewedOnLoad;
    if (!renewed) return;
    const isOutage = hasCode(error, 'SESSION_STORE_UNAVAILABLE');
    if (!isOutage || !renewed.saver.format.storesGrace) this.#set(renewed);
  }

  /** For a logout: tells the browser to delete the cookie. */
  expire(saver: Saver): void {
    this.#forgetRenewal();
    const line = expiredCookieLine(this.repository.settings, this.client);
    // With a store, the logout holds even if the browser keeps its cookie.
    const isTooLate = this.isSent && this.repository.inCookie && this.lines?.at(-1) !== line;
    if (isTooLate) throw headersSentError();
    this.#text = undefined;
    this.#setLines(line, saver, 'logout');
  }

  /** Throws if the browser can no longer be told this ID. A session stored under it would be lost. */
  assertDeliverable(newId: string): void {
    if (this.isSent && newId !== this.#id) throw headersSentError();
  }

  /** Throws if the headers have left without the lifetime that this request has given its session. */
  assertLifetimeSent({ contents }: SessionState): void {
    const sent = this.lines ? this.#lifetime : this.#loadedLifetime;
    if (!this.isSent || contents.lifetime?.seconds === sent?.seconds) return;
    throw new SessionError(
      'SESSION_HEADERS_SENT',
      "set_expiration() came after the response's headers, so the browser keeps its old expiry " +
        'until its next request. Call it before the route starts to write its response.',
    );
  }

  /** The headers are leaving now. */
  markSent(): void {
    if (this.needsRecheck && !this.#isRenewalUrgent()) this.#forgetRenewal();
    this.isSent = true;
  }

  /** `newId` is the random ID that this request has given the session, if it has. */
  #set({ session, saver }: SessionWithSaver, newId?: string): void {
    this.#forgetRenewal();
    const { format, settings, inCookie } = saver;
    if (this.isSent && !inCookie) return;
    const text = format.serializeCookie(session, inCookie);
    const isResent = session.resendsCookie && !this.lines && !this.isSent;
    if (text === this.#text && !isResent) return;
    if (this.isSent) throw headersSentError();

    const value = format.protectCookie(text);
    const size = cookieSize(settings.cookieName, value);
    if (size > MAX_COOKIE_SIZE) throw tooLargeError(size, session);
    const isRenewal = !inCookie && !newId && !this.lines;
    if (isRenewal) this.#renewalInLines = { session, saver };
    const maxAge = cookieMaxAge(settings, session.contents.lifetime);
    const line = setCookieLine(settings, this.client, value, maxAge);
    this.#setLines(line, saver, 'save');
    this.#text = text;
    this.#id = session.builtIns.session_id;
    this.#lifetime = session.contents.lifetime;
  }

  #noteCheck(): void {
    this.#lastCheck = { turn: currentTurn(), second: unixNow() };
  }

  /** Takes a renewal cookie out of the response, unless it has left already. */
  #forgetRenewal(): void {
    this.#renewedOnLoad = undefined;
    if (!this.#renewalInLines || this.isSent) return;
    this.#renewalInLines = undefined;
    this.lines = undefined;
    this.#id = undefined;
    this.#text = this.#received?.cookie.text;
  }

  /** Whether leaving the renewal cookie out is more likely to sign the user out than sending it. */
  #isRenewalUrgent(): boolean {
    if (!this.#renewalInLines || !this.#received) return false;
    const { builtIns, contents } = this.#renewalInLines.session;
    const { format, settings } = this.#renewalInLines.saver;
    const { cookie, time } = this.#received;
    // A record that cannot store its grace keeps the old ID working for sess_rotation_grace only.
    if (builtIns.session_id !== cookie.builtIns.session_id && !contents.grace) return true;
    // The route has changed the lifetime, and there may be no later response to bring that.
    if (!isSameLifetime(contents.lifetime, this.#loadedLifetime)) return true;

    // In an app whose headers always leave late, no later response would bring it either.
    if (unixNow() - this.#lastCheck.second > RECENT_SECONDS) return false;
    if (!isSameLifetime(contents.lifetime, cookie.contents.lifetime)) return true;
    return contents.lifetime?.seconds
      ? isLifetimeRunningOut(cookie, format.now())
      : isHalfExpired(settings, format.now() - time);
  }

  /** An obsolete cookie is expired first, in case the browser takes it and ours for the same one. */
  #setLines(ours: string, saver: Saver, occasion: 'save' | 'logout'): void {
    const obsolete = saver.obsoleteCookie?.(this.client, occasion);
    if (obsolete) this.lines = [expiredCookieLine(obsolete, this.client), ours];
    // A new session after a logout must not undo the expiry of the obsolete cookie.
    else if (this.lines) this.lines = [...this.lines.slice(0, -1), ours];
    else this.lines = [ours];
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
