import type { Settings } from '../config/settings';
import type { Format, OpenedCookie } from '../formats/format';
import { cookieValues } from '../http/cookies';
import { andThen, type MaybePromise } from '../model/maybe-promise';
import type { RejectionReason } from '../model/state';
import { isServerSide } from '../storage/repository';
import type { ChangeSet, Repository, LoadedSession, Origin, Visit } from '../storage/repository';
import {
  firstArrival,
  warnOfTwins,
  type ResolvedSession,
  type Caller,
  type SessionResolver,
} from '../request/resolver';
import { fitsInCookie } from './convert';
import { Migrator } from './migrator';
import { OldCookie } from './old-cookie';
import { isPinDue, pin } from './pin';
import { followMove, WIDE_SEARCH } from './search';

/** A set-up that sessions move in from. With the current repository, only its cookies differ. */
export interface Earlier {
  repository: Repository;
  cookies: Pick<Format, 'openCookie'>;
}

/** From the reason that says the least to those that show that a cookie was ours. */
const VAGUEST: RejectionReason[] = ['unknown_id', 'signature', 'malformed'];

/** The sessions of a site that has `sess_previous` or `sess_accept_formats`. */
export class MigratingResolver implements SessionResolver {
  readonly #sources: (Earlier & { moveIn: Migrator })[];
  readonly #oldCookie: OldCookie | undefined;
  /** The repository of `sess_previous`. */
  readonly #previous: Repository | undefined;

  constructor(
    private readonly current: Repository,
    earlier: Earlier[],
  ) {
    const { previousSettings } = current.settings;
    this.#sources = earlier.map((source) => ({
      ...source,
      moveIn: new Migrator(source.repository, current),
    }));
    this.#oldCookie = previousSettings && new OldCookie(current.settings, previousSettings);
    this.#previous = earlier.find(
      ({ repository }) => repository.settings === previousSettings,
    )?.repository;
  }

  open(caller: Caller): MaybePromise<ResolvedSession | undefined> {
    const { current } = this;
    const values = cookieValues(caller.client.cookieHeader(), current.settings.cookieName);
    const reasons = new Map<string, RejectionReason>();
    const noting = noteReasons(caller, reasons);
    const finding = andThen(this.#inOrder(values, caller), (ordered) =>
      firstArrival(current, current.format, ordered, noting),
    );
    return andThen(finding, (arrival) => {
      // An empty cookie of CodeIgniter 2's looks the same as one that names a row.
      const isSure =
        arrival &&
        !(
          current.inCookie &&
          arrival.cookie.holdsItems === undefined &&
          this.#previous?.inCookie === false
        );
      const settled = isSure
        ? this.#rescope(arrival, values, caller)
        : this.#openEarlier(noting, reasons).then((moved) => moved ?? arrival);
      return andThen(settled, (found) => {
        for (const [value, reason] of reasons) caller.rejected(reason, value);
        if (!found && this.#oldCookie?.isOutOfSight(caller.client)) caller.spareCookie();
        const isOurs = found && found === arrival && this.#previous;
        return isOurs && isPinDue(found.session.contents) ? { ...found, upkeep: pin } : found;
      });
    });
  }

  save(session: LoadedSession, commit: ChangeSet): MaybePromise<LoadedSession | undefined> {
    if (session.origin) return this.#saveArriving(session, commit);
    const home = session.home ?? this.current;
    return andThen(home.save(session, commit), (saved) => {
      if (!saved)
        return commit.isWritten || commit.newId ? this.#saveMoved(session, commit) : undefined;
      return session.home || session.hasMoved
        ? { ...saved, home, hasMoved: session.hasMoved }
        : saved;
    });
  }

  end(session: LoadedSession): MaybePromise<unknown> {
    if (session.origin) return session.origin.repository.end(session.origin.session);
    const home = session.home ?? this.current;
    return andThen(home.end(session), (hasEnded) =>
      hasEnded ? undefined : this.#endMoved(session),
    );
  }

  outdatedCookie({ client }: Visit, session?: LoadedSession): Settings | undefined {
    if (session?.home && session.home !== this.current)
      return session.hasMoved ? this.#cookieLeftBehind() : undefined;
    const occasion = !session ? 'logout' : session.hasMoved ? 'move' : 'other';
    return this.#oldCookie?.isDue(client, occasion) ? this.#oldCookie.settings : undefined;
  }

  /** A session that another process took back must not be found under our cookie first. */
  #cookieLeftBehind(): Settings | undefined {
    const { settings } = this.current;
    return this.#oldCookie?.isTwin || this.#previous?.settings.cookieName !== settings.cookieName
      ? settings
      : undefined;
  }

  /** Of two cookies with our name, the one from the old scope may be stale. */
  #inOrder(values: string[], visit: Visit): MaybePromise<string[]> {
    if (values.length < 2) return values;
    const oldCookie = this.#oldCookie;
    if (!oldCookie?.isTwin) return warnOfTwins(this.current, values, visit).then(() => values);
    const rank = (value: string): number =>
      Number(oldCookie.isThis(this.current.format.openCookie(value)));
    return values.toSorted((a, b) => rank(a) - rank(b));
  }

  #rescope(arrival: ResolvedSession, values: string[], caller: Caller): ResolvedSession {
    const oldCookie = this.#oldCookie;
    if (!oldCookie?.isTwin || caller.isReadOnly) return arrival;
    const isOld = oldCookie.isThis(arrival.cookie);
    if (isOld) caller.moved();
    if (isOld || values.length > 1)
      Object.assign(arrival.session, { renewed: true, resendsCookie: true, hasMoved: true });
    return arrival;
  }

  async #openEarlier(
    caller: Caller,
    reasons: Map<string, RejectionReason>,
  ): Promise<ResolvedSession | undefined> {
    const { current } = this;
    const unknown = [...reasons].flatMap(([value, reason]) =>
      reason === 'unknown_id' ? [value] : [],
    );
    for (const { repository, cookies, moveIn } of this.#sources) {
      const load =
        repository === current
          ? (cookie: OpenedCookie) => reissue(current, cookie, caller)
          : (cookie: OpenedCookie) => moveIn.load(cookie, caller);
      for (const value of cookieValues(
        caller.client.cookieHeader(),
        repository.settings.cookieName,
      )) {
        const arrival = await firstArrival({ load }, cookies, [value], caller);
        if (arrival) return (reasons.delete(value), arrival);
      }
    }
    // In a rolling deploy, a process with the settings the other way round may have taken it.
    const source = this.#sources.find(({ repository }) => repository === this.#previous);
    for (const value of source ? unknown : []) {
      const load = (cookie: OpenedCookie): Promise<LoadedSession | RejectionReason> =>
        source!.moveIn
          .follow(cookie, caller, current, source!.repository)
          .catch((error: unknown) => (caller.report(error), 'unknown_id'));
      const arrival = await firstArrival({ load }, current.format, [value], caller);
      if (arrival) return (reasons.delete(value), arrival);
    }
    return undefined;
  }

  /** Into our cookie if it fits, and else back where it came from. */
  #saveArriving(
    session: LoadedSession,
    commit: ChangeSet,
  ): MaybePromise<LoadedSession | undefined> {
    const origin = session.origin!;
    if (!fitsInCookie(session, this.current)) return this.#saveBack(origin, commit);
    return andThen(commit.newId && origin.repository.end(origin.session), () => {
      origin.onLeave();
      return { ...session, origin: undefined, home: this.current };
    });
  }

  async #saveBack(origin: Origin, commit: ChangeSet): Promise<LoadedSession | undefined> {
    const { repository } = origin;
    const old = await origin.reopen();
    if (typeof old === 'string') return undefined;
    const newId = commit.newId && repository.format.newId(old.builtIns.session_id);
    if (newId) old.builtIns = { ...old.builtIns, session_id: newId };
    // A cookie that is opened again lacks what this request has saved before.
    origin.applied = [...(origin.applied ?? []), ...commit.changes];
    for (const change of origin.applied) change(old.contents);
    const saved = await repository.save(old, { ...commit, newId, isExact: true });
    return (
      saved && { ...saved, home: repository, origin: repository.inCookie ? origin : undefined }
    );
  }

  /** The session left its store while this request ran. */
  async #saveMoved(session: LoadedSession, commit: ChangeSet): Promise<LoadedSession | undefined> {
    const moved = await this.#findMoved(session);
    if (!moved) return undefined;
    const { home, builtIns } = moved;
    const newId = commit.newId && home!.format.newId(builtIns.session_id);
    const saved = await home!.save(moved, { ...commit, newId, isExact: false });
    return saved ? { ...saved, home, hasMoved: true } : this.#saveMoved(moved, commit);
  }

  async #endMoved(session: LoadedSession): Promise<void> {
    const moved = await this.#findMoved(session);
    if (moved) await this.end(moved);
  }

  async #findMoved({
    home = this.current,
    builtIns,
    record,
  }: LoadedSession): Promise<LoadedSession | undefined> {
    const other = home === this.current ? this.#previous : this.current;
    if (!record || !other || !isServerSide(home) || !isServerSide(other)) return undefined;
    const known = { ...builtIns, session_id: record.session_id };
    return (await followMove(known, [home, other], WIDE_SEARCH))?.session;
  }
}

/** The record stays where it is, and the browser gets a cookie in the current format. */
async function reissue(
  repository: Repository,
  cookie: OpenedCookie,
  caller: Caller,
): Promise<LoadedSession | RejectionReason> {
  const session = await repository.load(cookie, caller);
  if (typeof session === 'string' || caller.isReadOnly) return session;
  caller.moved();
  return { ...session, renewed: true };
}

/** A refusal is reported only once no set-up has taken the cookie, with the most telling reason. */
function noteReasons(caller: Caller, reasons: Map<string, RejectionReason>): Caller {
  return {
    client: caller.client,
    isReadOnly: caller.isReadOnly,
    report: (error) => caller.report(error),
    spareCookie: () => caller.spareCookie(),
    moved: () => caller.moved(),
    rejected(reason, value) {
      const known = reasons.get(value);
      if (!known || VAGUEST.indexOf(reason) < VAGUEST.indexOf(known)) reasons.set(value, reason);
    },
  };
}
