import type { Settings } from '../config/settings';
import type { Format } from '../formats/format';
import type { Client } from '../http/client';
import type { Change } from '../model/changes';
import { andThen, type MaybePromise } from '../model/maybe-promise';
import {
  isServerSide,
  NO_CHANGES,
  type ChangeSet,
  type LoadedSession,
  type Repository,
  type SaveOutcome,
  type Saver,
} from '../storage/repository';
import { fitsInCookie } from './convert';
import type { Move, Placement, WayBack } from './move';
import { findMoved, WIDE_SEARCH, type MovedSession } from './search';

/** Where one request's session is during a move. A save may change that. */
export class MovingSaver implements Saver {
  repository: Repository;
  #hasOldCookie: boolean;
  #wayBack: WayBack | undefined;
  /** What this request has saved to the earlier set-up, because the session did not fit a cookie. */
  readonly #savedBack: Change[] = [];

  constructor(
    private readonly move: Move,
    placement: Placement,
  ) {
    this.repository = placement.repository;
    this.#hasOldCookie = placement.hasOldCookie === true;
    this.#wayBack = placement.wayBack;
  }

  get settings(): Settings {
    return this.repository.settings;
  }

  get format(): Format {
    return this.repository.format;
  }

  get inCookie(): boolean {
    return this.repository.inCookie;
  }

  get isUndecided(): boolean {
    return this.#wayBack !== undefined;
  }

  save(session: LoadedSession, changeSet: ChangeSet): MaybePromise<SaveOutcome> {
    // A login that starts afresh goes where its session last was, and is not followed further.
    if (changeSet.endedRecord) return this.repository.save(session, changeSet);
    if (this.#wayBack) return this.#saveIntoCookie(session, changeSet, this.#wayBack);
    return andThen(this.repository.save(session, changeSet), (outcome) => {
      if (outcome !== 'ended') return this.#withCookieDue(outcome);
      // Housekeeping alone is not worth a search.
      const isWorthFollowing = changeSet.hasRouteChanges || changeSet.newId !== undefined;
      return isWorthFollowing ? this.#saveAfterMove(session, changeSet) : 'ended';
    });
  }

  recheck(session: LoadedSession): MaybePromise<SaveOutcome> {
    if (this.#wayBack) return this.#saveIntoCookie(session, NO_CHANGES, this.#wayBack);
    return andThen(this.repository.recheck(session), (outcome) =>
      outcome === 'ended' ? outcome : this.#withCookieDue(outcome),
    );
  }

  end(session: LoadedSession): MaybePromise<unknown> {
    if (this.#wayBack) return this.#wayBack.repository.end(this.#wayBack.session);
    return andThen(this.repository.end(session), (wasThere) =>
      wasThere ? undefined : this.#endAfterMove(session),
    );
  }

  obsoleteCookie(client: Client, occasion: 'save' | 'logout'): Settings | undefined {
    const { current, previous, oldCookie } = this.move;
    if (occasion === 'save' && this.repository !== current) {
      // Another process has taken the session back. Our cookie must not be found before its new one.
      const isSameCookie =
        previous?.settings.cookieName === current.settings.cookieName &&
        !oldCookie?.differsOnlyInScope;
      return this.#hasOldCookie && !isSameCookie ? current.settings : undefined;
    }
    const isLeavingIt = occasion === 'logout' || this.#hasOldCookie;
    return oldCookie?.shouldExpire(client, { isLeavingIt }) ? oldCookie.settings : undefined;
  }

  /** The new cookie must go out even if its payload is that of the old one, as under a new name. */
  #withCookieDue(saved: LoadedSession): LoadedSession {
    return this.#hasOldCookie ? { ...saved, resendsCookie: true } : saved;
  }

  /** Saves into the current set-up's cookie if the session fits, and else where it came from. */
  #saveIntoCookie(
    session: LoadedSession,
    changeSet: ChangeSet,
    wayBack: WayBack,
  ): MaybePromise<SaveOutcome> {
    const { current } = this.move;
    if (!fitsInCookie(session, current)) return this.#saveBack(changeSet, wayBack);
    // The old record is left to expire, since the new cookie may never arrive. A login ends it.
    const ending = changeSet.newId ? wayBack.repository.end(wayBack.session) : undefined;
    return andThen(ending, () => {
      wayBack.onMoved();
      this.repository = current;
      this.#hasOldCookie = true;
      this.#wayBack = undefined;
      return this.#withCookieDue(session);
    });
  }

  async #saveBack(changeSet: ChangeSet, wayBack: WayBack): Promise<SaveOutcome> {
    const reloaded = await wayBack.reload();
    if (typeof reloaded === 'string') return 'ended';
    const { session, repository } = reloaded;
    const newId = changeSet.newId && repository.format.newId(session.builtIns.session_id);
    if (newId) session.builtIns = { ...session.builtIns, session_id: newId };
    // The reloaded session comes from the request's cookie, and so lacks this request's earlier saves.
    for (const change of changeSet.changes) this.#savedBack.push(change);
    for (const change of this.#savedBack) change(session.contents);

    const hasNothingToWrite = this.#savedBack.length === 0 && !newId;
    const outcome = await (hasNothingToWrite
      ? repository.recheck(session)
      : repository.save(session, { ...changeSet, newId, isCopyInSync: true }));
    if (outcome === 'ended') return outcome;
    this.repository = repository;
    this.#hasOldCookie = false;
    if (!repository.inCookie) this.#wayBack = undefined;
    return outcome;
  }

  /** The session is no longer in its store. Another request may have moved it, even twice. */
  async #saveAfterMove(session: LoadedSession, changeSet: ChangeSet): Promise<SaveOutcome> {
    let found = await this.#findInOtherStore(session, this.repository);
    while (found) {
      const { repository } = found;
      const newId = changeSet.newId && repository.format.newId(found.session.builtIns.session_id);
      const outcome = await repository.save(found.session, {
        ...changeSet,
        newId,
        isCopyInSync: false,
      });
      if (outcome !== 'ended') {
        this.repository = repository;
        this.#hasOldCookie = true;
        return this.#withCookieDue(outcome);
      }
      found = await this.#findInOtherStore(found.session, repository);
    }
    return 'ended';
  }

  async #endAfterMove(session: LoadedSession): Promise<void> {
    let found = await this.#findInOtherStore(session, this.repository);
    while (found && !(await found.repository.end(found.session))) {
      found = await this.#findInOtherStore(found.session, found.repository);
    }
  }

  async #findInOtherStore(
    { builtIns, record }: LoadedSession,
    from: Repository,
  ): Promise<MovedSession | undefined> {
    const { current, previous } = this.move;
    const to = from === current ? previous : current;
    if (!record || !to || !isServerSide(from) || !isServerSide(to)) return undefined;
    // After sess_regenerate(), `builtIns` has an ID that is not stored yet.
    return findMoved({ ...builtIns, session_id: record.session_id }, from, to, WIDE_SEARCH);
  }
}
