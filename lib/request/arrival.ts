import type { Format, OpenedCookie } from '../formats/format';
import { cookieValues } from '../http/cookies';
import type { Change } from '../model/changes';
import { andThen, type NowOrLater } from '../model/now-or-later';
import type { RejectionReason } from '../model/state';
import { hasWarned, warnOnce } from '../model/warnings';
import type { Commit, Keeper, LoadedSession, Visit } from '../records/keeper';

/** A cookie that counts, and its session. */
export interface Arrival {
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

/** Where a site's sessions come from and go to: one keeper, or those of a move. */
export interface Custody {
  open(caller: Caller): NowOrLater<Arrival | undefined>;
  save(session: LoadedSession, commit: Commit): NowOrLater<LoadedSession | undefined>;
  end(session: LoadedSession): NowOrLater<unknown>;
  /** The set-up whose cookie is to be expired beside ours. No session means a logout. */
  outdatedCookie(visit: Visit, session?: LoadedSession): Keeper['settings'] | undefined;
}

export function soleCustody(keeper: Keeper): Custody {
  return {
    open(caller) {
      const values = cookieValues(caller.client.cookieHeader(), keeper.settings.cookieName);
      if (values.length < 2) return firstArrival(keeper, keeper.format, values, caller);
      return warnOfTwins(keeper, values, caller).then(() =>
        firstArrival(keeper, keeper.format, values, caller),
      );
    },
    save: (session, commit) => keeper.save(session, commit),
    end: (session) => keeper.end(session),
    outdatedCookie: () => undefined,
  };
}

/** The first of these values that counts. */
export function firstArrival(
  keeper: Pick<Keeper, 'load'>,
  format: Pick<Format, 'openCookie'>,
  values: string[],
  caller: Caller,
  index = 0,
): NowOrLater<Arrival | undefined> {
  const value = values[index];
  if (value === undefined) return undefined;
  const cookie = format.openCookie(value);
  return andThen(typeof cookie === 'string' ? cookie : keeper.load(cookie, caller), (session) => {
    if (typeof session !== 'string') return { cookie: cookie as OpenedCookie, session };
    caller.rejected(session, value);
    return firstArrival(keeper, format, values, caller, index + 1);
  });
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
export async function warnOfTwins(keeper: Keeper, values: string[], visit: Visit): Promise<void> {
  const code = 'SESSION_TWO_COOKIES';
  if (hasWarned(keeper, code)) return;
  const looks = values.map(async (value) =>
    firstArrival(keeper, keeper.format, [value], onlooker(visit)),
  );
  const valid = (await Promise.allSettled(looks)).filter(
    (look) => look.status === 'fulfilled' && look.value,
  );
  if (valid.length < 2) return;
  warnOnce(
    keeper,
    code,
    `A request has two valid cookies named ${keeper.settings.cookieName}, so a logout would end ` +
      'only one. If cookie_domain or cookie_path has changed, give its old value in sess_previous.',
  );
}
