import { asPreviousSettingsError } from '../config/previous';
import type { Settings } from '../config/settings';
import type { Format, OpenedCookie } from '../formats/format';
import { cookieValues } from '../http/cookies';
import { andThen, type MaybePromise } from '../model/maybe-promise';
import type { RejectionReason } from '../model/state';
import { loadFirst, warnIfTwoCount } from '../request/resolver';
import type { CookieAndSession, ResolvedSession, SessionResolver } from '../request/resolver';
import type { Repository, RequestInfo, Saver } from '../storage/repository';
import { DeferredRequest } from './deferred-request';
import { MovingSaver } from './saver';
import { MOVED, type Move, type PlacedSession } from './move';
import { Mover } from './mover';
import { OldCookie } from './old-cookie';
import { needsNewPin, pin } from './pin';

/*
 * A move takes live sessions from an earlier set-up to the current one, each at its next request.
 * `sess_previous` names an earlier set-up, and so does each of `sess_accept_formats`.
 *
 * 1. The request's cookie is tried under the current set-up. Most requests end here.
 * 2. If it does not count there, it is tried under each earlier set-up. A `Mover` then brings its
 *    session over, or leaves it where it is. Between two stores, transfer.ts has the steps.
 * 3. The session gets a `MovingSaver`, which knows where it is now. That follows the session
 *    if another request moves it while this one is running.
 *
 * What must stay true:
 * - Parallel requests end on one session, with all their writes. A logout is never undone.
 * - A session that the new set-up cannot hold goes on in the old one.
 * - A cookie is reported as rejected only when no set-up has taken it.
 */
export class MovingResolver implements SessionResolver {
  readonly #move: Move;
  readonly #sources: (EarlierSource & { mover: Mover })[];

  constructor(
    readonly repositories: SessionResolver['repositories'],
    openRepository: (settings: Settings) => Repository,
  ) {
    const [current, previous] = repositories;
    const { previousSettings } = current.settings;
    const sources = acceptedSources(current, openRepository);
    if (previous) {
      sources.push({ repository: previous, format: previous.format });
      try {
        sources.push(...acceptedSources(previous, openRepository));
      } catch (error) {
        throw asPreviousSettingsError(error);
      }
    }
    const oldCookie = previousSettings && new OldCookie(current.settings, previousSettings);
    this.#move = { current, previous, oldCookie };
    this.#sources = sources.map((source) => ({
      ...source,
      mover: new Mover(source.repository, current),
    }));
  }

  saverForNewSession(): Saver {
    return new MovingSaver(this.#move, { repository: this.#move.current });
  }

  resolve(request: RequestInfo): MaybePromise<ResolvedSession | undefined> {
    const { current, oldCookie } = this.#move;
    const values = cookieValues(request.client.cookieHeader(), current.settings.cookieName);
    const deferred = new DeferredRequest(request);
    const loading = andThen(this.#newestFirst(values, request), (ordered) =>
      loadFirst(ordered, current, deferred),
    );
    const resolving = andThen(loading, (found) => {
      if (found && !this.#mayBelongToPrevious(found.cookie)) {
        return this.#inCurrent(found, this.#leavesOldScope(found.cookie, values, request));
      }
      return this.#loadFromEarlier(deferred).then(
        (earlier) => earlier ?? (found && this.#inCurrent(found, false)),
      );
    });
    return andThen(resolving, (resolved) => {
      deferred.reportRejections();
      if (!resolved && oldCookie?.mayBeWithheld(request.client)) request.keepCookie();
      return resolved;
    });
  }

  /** Of two cookies with our name, the one from the old domain or path may be stale. */
  #newestFirst(values: string[], request: RequestInfo): MaybePromise<string[]> {
    const { current, oldCookie } = this.#move;
    if (values.length < 2) return values;
    if (!oldCookie?.differsOnlyInScope) {
      return warnIfTwoCount(current, values, request).then(() => values);
    }
    const rank = (value: string): number =>
      Number(oldCookie.matches(current.format.openCookie(value)));
    return values.toSorted((a, b) => rank(a) - rank(b));
  }

  /** In CodeIgniter 2's formats, a cookie with no items looks the same as one that names a row. */
  #mayBelongToPrevious(cookie: OpenedCookie): boolean {
    const { current, previous } = this.#move;
    return current.inCookie && cookie.holdsItems === undefined && previous?.inCookie === false;
  }

  /** Whether the browser still has a cookie under the old domain or path, which must be replaced. */
  #leavesOldScope(cookie: OpenedCookie, values: string[], request: RequestInfo): boolean {
    const { oldCookie } = this.#move;
    if (!oldCookie?.differsOnlyInScope || request.isReadOnly) return false;
    const isOld = oldCookie.matches(cookie);
    if (isOld) request.emit(MOVED);
    return isOld || values.length > 1;
  }

  /** The result of step 1. */
  #inCurrent({ cookie, session }: CookieAndSession, hasOldCookie: boolean): ResolvedSession {
    const { current, previous } = this.#move;
    const saver = new MovingSaver(this.#move, { repository: current, hasOldCookie });
    return {
      cookie,
      session: hasOldCookie ? { ...session, isCookieStale: true, resendsCookie: true } : session,
      saver,
      extraChange: previous && needsNewPin(session.contents) ? pin : undefined,
    };
  }

  /** Step 2. */
  async #loadFromEarlier(request: DeferredRequest): Promise<ResolvedSession | undefined> {
    const { current, previous } = this.#move;
    const unknownValues = request.valuesRejectedAs('unknown_id');
    for (const { repository, format, mover } of this.#sources) {
      const { cookieName } = repository.settings;
      for (const value of cookieValues(request.client.cookieHeader(), cookieName)) {
        const resolved = await this.#tryValue(value, format, request, (cookie) =>
          repository === current ? reissue(cookie, current, request) : mover.load(cookie, request),
        );
        if (resolved) return resolved;
      }
    }

    // In a rolling deploy, a process with the set-ups the other way round may have taken the session.
    if (!previous) return undefined;
    const followBack = (cookie: OpenedCookie): Promise<PlacedSession | RejectionReason> =>
      new Mover(current, previous).follow(cookie, request).catch((error: unknown) => {
        request.reportError(error);
        return 'unknown_id';
      });
    for (const value of unknownValues) {
      const resolved = await this.#tryValue(value, current.format, request, followBack);
      if (resolved) return resolved;
    }
    return undefined;
  }

  async #tryValue(
    value: string,
    format: EarlierSource['format'],
    request: DeferredRequest,
    load: (cookie: OpenedCookie) => Promise<PlacedSession | RejectionReason>,
  ): Promise<ResolvedSession | undefined> {
    const cookie = format.openCookie(value);
    const placed = typeof cookie === 'string' ? cookie : await load(cookie);
    if (typeof placed === 'string') {
      request.reportRejection(placed, value);
      return undefined;
    }
    request.forgetRejection(value);
    const saver = new MovingSaver(this.#move, placed);
    return { cookie: cookie as OpenedCookie, session: placed.session, saver };
  }
}

/** For `sess_accept_formats` on a table: the row stays, and the browser gets a native cookie. */
async function reissue(
  cookie: OpenedCookie,
  repository: Repository,
  request: RequestInfo,
): Promise<PlacedSession | RejectionReason> {
  const session = await repository.load(cookie, request);
  if (typeof session === 'string') return session;
  if (request.isReadOnly) return { session, repository };
  request.emit(MOVED);
  return { session: { ...session, isCookieStale: true }, repository };
}

/** An earlier set-up: what opens its cookies, and the repository that has its sessions. */
export interface EarlierSource {
  format: Pick<Format, 'openCookie'>;
  repository: Repository;
}

/** Each of `sess_accept_formats` is an earlier set-up that differs in its format alone. */
function acceptedSources(
  repository: Repository,
  openRepository: (settings: Settings) => Repository,
): EarlierSource[] {
  const { settings, inCookie } = repository;
  return settings.sess_accept_formats.map((sess_format) => {
    if (inCookie) {
      const earlier = openRepository({
        ...settings,
        sess_format,
        sess_accept_formats: [],
        sess_absolute_expiration: 0,
      });
      return { repository: earlier, format: earlier.format };
    }
    // A row is rewritten where it is, so it keeps its ID and its repository.
    const { legacyCookieReader } = require('../formats/ci2') as typeof import('../formats/ci2');
    return { repository, format: legacyCookieReader(sess_format, settings) };
  });
}
