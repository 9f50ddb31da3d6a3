import type { OpenedCookie } from '../formats/format';
import { isPinned, type BuiltIns, type RejectionReason } from '../model/state';
import { isInGrace } from '../storage/grace';
import { isServerSide } from '../storage/repository';
import type { Found, Repository, LoadedSession, ServerRepository } from '../storage/repository';
import type { StoredSession } from '../storage/record-errors';
import { onlooker, type Caller } from '../request/resolver';
import { boundTo, clockShift, convert, movedId } from './convert';
import { ifItFits, insertIfAbsent, movedState } from './new-record';
import { followMove, searchForCookie } from './search';
import { Transfer, type TransferResult } from './transfer';

type Outcome = LoadedSession | RejectionReason;

/** A session that other requests keep changing is left where it is after this many tries. */
const MAX_TRIES = 20;

/** Brings the sessions of one earlier set-up into the current one, as their requests arrive. */
export class Migrator {
  /** The requests of one process share a transfer. */
  readonly #transfers = new Map<string, Promise<TransferResult>>();

  constructor(
    readonly from: Repository,
    private readonly to: Repository,
  ) {}

  /** The session behind a cookie of the earlier set-up, in whichever set-up it goes on. */
  async load(cookie: OpenedCookie, caller: Caller): Promise<Outcome> {
    const { from, to } = this;
    if (!caller.isReadOnly) from.runner?.collectWhenDue(caller);
    const looking = {
      ...onlooker(caller),
      report: (error: unknown) => caller.report(error),
      spareCookie: () => caller.spareCookie(),
    };
    for (let tries = 0; tries < MAX_TRIES; tries++) {
      const old = await from.load(cookie, looking);
      if (old === 'unknown_id') return this.follow(cookie, caller, from, to);
      if (typeof old === 'string') return old;
      if (caller.isReadOnly) return { ...old, home: from };
      if (isPinned(old.contents)) break;
      if (!isServerSide(to)) return this.#intoCookie(cookie, old, caller);
      if (!isServerSide(from)) return this.#fromCookie(cookie, old, caller, to);

      const builtIns = boundTo(caller.client, old.builtIns, from, to);
      const result = await this.#transfer(old as StoredSession, builtIns, caller, [from, to]);
      if (result === 'stays') break;
      if (result === 'moved') return findInGrace(builtIns, caller, [from, to]);
    }
    const staying = await this.stay(cookie, caller);
    return staying === 'unknown_id' ? this.follow(cookie, caller, from, to) : staying;
  }

  /** Goes on in the earlier set-up, with its ID changes. */
  async stay(cookie: OpenedCookie, caller: Caller): Promise<Outcome> {
    const session = await this.from.load(cookie, caller);
    return typeof session === 'string' ? session : { ...session, home: this.from };
  }

  /** The session that has left `from` since this cookie was sent, while the cookie is in grace. */
  async follow(
    cookie: OpenedCookie,
    caller: Caller,
    from: Repository,
    to: Repository,
  ): Promise<Outcome> {
    if (!isServerSide(from) || !isServerSide(to) || cookie.holdsItems) return 'unknown_id';
    return findInGrace(boundTo(caller.client, cookie.builtIns, from, to), caller, [from, to]);
  }

  #transfer(
    old: StoredSession,
    builtIns: BuiltIns,
    caller: Caller,
    [from, to]: [ServerRepository, ServerRepository],
  ): Promise<TransferResult> {
    const id = builtIns.session_id;
    const running = this.#transfers.get(id);
    if (running) return running;
    const transfer = new Transfer(builtIns, from, to)
      .run(old, (error) => caller.report(error))
      .finally(() => this.#transfers.delete(id));
    this.#transfers.set(id, transfer);
    return transfer.then((result) => {
      if (result === 'moved') caller.moved();
      return result;
    });
  }

  /** Nothing can end the old cookie. Past its grace, a copy of it gets a session of its own. */
  async #fromCookie(
    cookie: OpenedCookie,
    old: LoadedSession,
    caller: Caller,
    to: ServerRepository,
  ): Promise<Outcome> {
    const { from } = this;
    const bound = { ...old, builtIns: boundTo(caller.client, old.builtIns, from, to) };
    const target = ifItFits(to, () => movedState(bound, movedId(cookie.text, from, to), from, to));
    if (!target) return this.stay(cookie, caller);
    try {
      for (const session_id of [target.builtIns.session_id, to.format.newId()]) {
        const { found, isNew } = await insertIfAbsent(
          { ...target, builtIns: { ...target.builtIns, session_id } },
          to,
          old.builtIns.last_activity + clockShift(this.from, to),
        );
        if (isNew) caller.moved();
        const outcome =
          found &&
          (await admit(
            { session: { ...found.session, home: to }, distance: found.distance + 1 },
            caller,
          ));
        if (outcome && outcome !== 'unknown_id') return outcome;
      }
    } catch (error) {
      caller.report(error);
    }
    return { ...old, home: this.from };
  }

  /** Whether it fits is known only at commit, so the way back stays open until then. */
  async #intoCookie(cookie: OpenedCookie, old: LoadedSession, caller: Caller): Promise<Outcome> {
    const { from, to } = this;
    let state;
    try {
      state = convert(old, from, to);
    } catch (error) {
      if (error instanceof TypeError) return this.stay(cookie, caller);
      throw error;
    }
    const { session_id, last_activity } = state.builtIns;
    state.builtIns = {
      ...boundTo(caller.client, state.builtIns, from, to),
      session_id: from.inCookie ? session_id : movedId(session_id, from, to),
      last_activity: Math.max(last_activity, to.format.now() - to.settings.sess_expiration),
    };
    const session = await to.load({ ...state, text: '', holdsItems: true }, caller);
    if (typeof session === 'string') return session;
    const origin = {
      repository: from,
      session: old,
      reopen: () => this.stay(cookie, caller),
      onLeave: () => caller.moved(),
    };
    return { ...session, origin, renewed: true, hasMoved: true };
  }
}

async function findInGrace(
  builtIns: BuiltIns,
  caller: Caller,
  [from, to]: [ServerRepository, ServerRepository],
): Promise<Outcome> {
  const found = await followMove(builtIns, [from, to], searchForCookie(from));
  return found ? admit(found, caller) : 'unknown_id';
}

async function admit({ session, distance }: Found, caller: Caller): Promise<Outcome> {
  const home = session.home!;
  if (!isInGrace(session, distance, home.settings, home.format.now())) return 'unknown_id';
  const checked = await home.load({ ...session, text: '', holdsItems: false }, onlooker(caller));
  return typeof checked === 'string'
    ? checked
    : { ...checked, home, renewed: true, resendsCookie: true, hasMoved: true };
}
