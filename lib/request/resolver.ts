import type { Format, OpenedCookie } from '../formats/format';
import { cookieValues } from '../http/cookies';
import type { Change } from '../model/changes';
import { hasWarned, warnOnce } from '../model/errors';
import { andThen, type MaybePromise } from '../model/maybe-promise';
import { readOnlyRequest } from '../storage/repository';
import type { LoadedSession, Repository, RequestInfo, Saver } from '../storage/repository';

/** Finds the session that a request's cookie leads to. An ordinary site has a `DirectResolver`. */
export interface SessionResolver {
  /** All the repositories that it uses. The first is the one that new sessions go to. */
  readonly repositories: readonly [Repository, ...Repository[]];
  /** Undefined if the request has no cookie that counts. */
  resolve(request: RequestInfo): MaybePromise<ResolvedSession | undefined>;
  saverForNewSession(): Saver;
}

export interface CookieAndSession {
  cookie: OpenedCookie;
  session: LoadedSession;
}

export interface ResolvedSession extends CookieAndSession {
  saver: Saver;
  /** A change of the resolver's own, which the request should save along with any others. */
  extraChange?: Change;
}

/** For a site with one repository. */
export class DirectResolver implements SessionResolver {
  readonly repositories: readonly [Repository];

  constructor(readonly repository: Repository) {
    this.repositories = [repository];
  }

  resolve(request: RequestInfo): MaybePromise<ResolvedSession | undefined> {
    const { repository } = this;
    const values = cookieValues(request.client.cookieHeader(), repository.settings.cookieName);
    if (values.length === 0) return undefined;
    const loading =
      values.length === 1
        ? loadFirst(values, repository, request)
        : this.#loadOneOfSeveral(values, request);
    return andThen(loading, this.#withSaver);
  }

  saverForNewSession(): Saver {
    return this.repository;
  }

  async #loadOneOfSeveral(
    values: readonly string[],
    request: RequestInfo,
  ): Promise<CookieAndSession | undefined> {
    await warnIfTwoCount(this.repository, values, request);
    return loadFirst(values, this.repository, request);
  }

  readonly #withSaver = (found: CookieAndSession | undefined): ResolvedSession | undefined =>
    found && { cookie: found.cookie, session: found.session, saver: this.repository };
}

/** The two steps from a cookie's value to its session. Every `Repository` has them. */
interface SessionSource {
  readonly format: Pick<Format, 'openCookie'>;
  load: Repository['load'];
}

/** Tries cookie values in order until one counts, and reports each one that does not. */
export function loadFirst(
  values: readonly string[],
  source: SessionSource,
  request: RequestInfo,
): MaybePromise<CookieAndSession | undefined> {
  const value = values[0];
  if (value === undefined) return undefined;
  const cookie = source.format.openCookie(value);
  if (typeof cookie === 'string') {
    request.reportRejection(cookie, value);
    return loadFirst(values.slice(1), source, request);
  }
  return andThen(source.load(cookie, request), (session) => {
    if (typeof session !== 'string') return { cookie, session };
    request.reportRejection(session, value);
    return loadFirst(values.slice(1), source, request);
  });
}

/** With two valid cookies of our name, a logout expires only one, and the user stays signed in. */
export async function warnIfTwoCount(
  repository: Repository,
  values: readonly string[],
  request: RequestInfo,
): Promise<void> {
  const code = 'SESSION_TWO_COOKIES';
  if (hasWarned(repository, code)) return;
  const lookups = values.map(async (value) =>
    loadFirst([value], repository, readOnlyRequest(request)),
  );
  const results = await Promise.allSettled(lookups);
  const valid = results.filter((result) => result.status === 'fulfilled' && result.value);
  if (valid.length < 2) return;
  warnOnce(
    repository,
    code,
    `A request has two valid cookies named ${repository.settings.cookieName}, so a logout would end ` +
      'only one. If cookie_domain or cookie_path has changed, give its old value in sess_previous.',
  );
}
