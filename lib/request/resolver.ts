import type { Format, OpenedCookie } from '../formats/format';
import { cookieValues } from '../http/cookies';
import type { Change } from '../model/changes';
import { andThen, type MaybePromise } from '../model/maybe-promise';
import type { RejectionReason } from '../model/state';
import { hasWarned, warnOnce } from '../model/warnings';
import type { ChangeSet, Repository, LoadedSession, Visit } from '../storage/repository';

/** A cookie that counts, and its session. */
export interface ResolvedSession {
  cookie: OpenedCookie;
  session: LoadedSession;
  /** A change to our own bookkeeping that this request should save. */
  upkeep?: Change;
}

/** A request, as whoever looks for its session sees it. */
export interface Caller extends Visit {
  rejected(reason: RejectionReason, value: string): void;
  moved(): void;
}

/** Where a site's sessions come from and go to: one repository, or those of a move. */
export interface SessionResolver {
  open(caller: Caller): MaybePromise<ResolvedSession | undefined>;
  save(session: LoadedSession, commit: ChangeSet): MaybePromise<LoadedSession | undefined>;
  end(session: LoadedSession): MaybePromise<unknown>;
  /** The set-up whose cookie is to be expired beside ours. No session means a logout. */
  outdatedCookie(visit: Visit, session?: LoadedSession): Repository['settings'] | undefined;
}

export function soleCustody(repository: Repository): SessionResolver {
  return {
    open(caller) {
      const values = cookieValues(caller.client.cookieHeader(), repository.settings.cookieName);
      if (values.length < 2) return firstArrival(repository, repository.format, values, caller);
      return warnOfTwins(repository, values, caller).then(() =>
        firstArrival(repository, repository.format, values, caller),
      );
    },
    save: (session, commit) => repository.save(session, commit),
    end: (session) => repository.end(session),
    outdatedCookie: () => undefined,
  };
}

/** The first of these values that counts. */
export function firstArrival(
  repository: Pick<Repository, 'load'>,
  format: Pick<Format, 'openCookie'>,
  values: string[],
  caller: Caller,
  index = 0,
): MaybePromise<ResolvedSession | undefined> {
  const value = values[index];
  if (value === undefined) return undefined;
  const cookie = format.openCookie(value);
  return andThen(
    typeof cookie === 'string' ? cookie : repository.load(cookie, caller),
    (session) => {
      if (typeof session !== 'string') return { cookie: cookie as OpenedCookie, session };
      caller.rejected(session, value);
      return firstArrival(repository, format, values, caller, index + 1);
    },
  );
}

/** The same request, for a look that changes nothing and tells nobody. */
export function onlooker({ client }: Visit): Caller {
  const ignore = (): void => {};
  return {
    client,
    isReadOnly: true,
    report: ignore,
    spareCookie: ignore,
    rejected: ignore,
    moved: ignore,
  };
}

/** A logout expires only one of two live cookies, and the user stays signed in. */
export async function warnOfTwins(
  repository: Repository,
  values: string[],
  visit: Visit,
): Promise<void> {
  const code = 'SESSION_TWO_COOKIES';
  if (hasWarned(repository, code)) return;
  const looks = values.map(async (value) =>
    firstArrival(repository, repository.format, [value], onlooker(visit)),
  );
  const valid = (await Promise.allSettled(looks)).filter(
    (look) => look.status === 'fulfilled' && look.value,
  );
  if (valid.length < 2) return;
  warnOnce(
    repository,
    code,
    `A request has two valid cookies named ${repository.settings.cookieName}, so a logout would end ` +
      'only one. If cookie_domain or cookie_path has changed, give its old value in sess_previous.',
  );
}
