import type { OpenedCookie } from '../../formats/format';
import { hasCode } from '../../model/errors';
import type { RejectionReason } from '../../model/state';
import { isInGrace } from '../../records/grace';
import { isServerSide } from '../../records/keeper';
import type { Found, Keeper, LoadedSession, ServerKeeper } from '../../records/keeper';
import { onlooker, type Caller } from '../arrival';
import { boundTo, clockShift, convert, movedId } from './convert';
import { followMove } from './trail';
import { claim, complete, placeholderFor, prepare } from './transfer';

type Outcome = LoadedSession | RejectionReason;

/** Brings the sessions of one earlier set-up into the current one, as their requests arrive. */
export class MoveIn {
  /** The requests of one process share a transfer. */
  readonly #transfers = new Map<string, Promise<'done' | 'stays'>>();

  constructor(
    readonly from: Keeper,
    private readonly to: Keeper,
  ) {}

  /** The session behind a cookie of the earlier set-up, in whichever set-up it goes on. */
  async load(cookie: OpenedCookie, caller: Caller): Promise<Outcome> {
    const { from, to } = this;
    if (!caller.isReadOnly) from.supervisor?.collectWhenDue(caller);
    const old = await from.load(cookie, {
      ...onlooker(caller),
      report: (error) => caller.report(error),
      spareCookie: () => caller.spareCookie(),
    });
    if (typeof old === 'string')
      return old === 'unknown_id' ? this.follow(cookie, caller, from, to) : old;
    if (caller.isReadOnly) return { ...old, home: from };
    if (!isServerSide(to)) return this.#intoCookie(cookie, old, caller);

    const id = movedId(from.inCookie ? cookie.text : old.builtIns.session_id, from, to);
    const target = prepare(
      { ...old, builtIns: boundTo(caller.client, old.builtIns, from, to) },
      id,
      from,
      to,
    );
    if (!target) return this.stay(cookie, caller);
    if (!isServerSide(from)) return this.#fromCookie(target, old, caller, to);
    let transfer = this.#transfers.get(id);
    if (!transfer) {
      transfer = this.#transfer(target, old, caller, [from, to]).finally(() =>
        this.#transfers.delete(id),
      );
      this.#transfers.set(id, transfer);
    }
    return (await transfer) === 'stays'
      ? { ...old, home: from }
      : this.follow(cookie, caller, from, to);
  }

  /** Goes on in the earlier set-up, with its ID changes. */
  async stay(cookie: OpenedCookie, caller: Caller): Promise<Outcome> {
    const session = await this.from.load(cookie, caller);
    return typeof session === 'string' ? session : { ...session, home: this.from };
  }

  /** The session that has left `from` since this cookie was sent, while the cookie is in grace. */
  async follow(cookie: OpenedCookie, caller: Caller, from: Keeper, to: Keeper): Promise<Outcome> {
    if (!isServerSide(from) || !isServerSide(to) || cookie.holdsItems) return 'unknown_id';
    const builtIns = boundTo(caller.client, cookie.builtIns, from, to);
    const found = await followMove(builtIns, [from, to]);
    return found ? admit(found, caller) : 'unknown_id';
  }

  async #transfer(
    target: LoadedSession,
    old: LoadedSession,
    caller: Caller,
    [from, to]: [ServerKeeper, ServerKeeper],
  ): Promise<'done' | 'stays'> {
    const claimed = await claim(placeholderFor(target, to), to).catch((error: unknown) =>
      caller.report(error),
    );
    if (!claimed) return 'stays';
    try {
      if (claimed.found && (await complete(claimed.found.session, target, old, [from, to])))
        caller.moved();
      return 'done';
    } catch (error) {
      // A column of the new table is too narrow for this session.
      if (!hasCode(error, 'SESSION_TABLE')) throw error;
      caller.report(error);
      return 'stays';
    }
  }

  /** Nothing can end the old cookie. Past its grace, a copy of it gets a session of its own. */
  async #fromCookie(
    target: LoadedSession,
    old: LoadedSession,
    caller: Caller,
    to: ServerKeeper,
  ): Promise<Outcome> {
    try {
      for (const session_id of [target.builtIns.session_id, to.format.newId()]) {
        const { found, isNew } = await claim(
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
      keeper: from,
      session: old,
      reopen: () => this.stay(cookie, caller),
      onLeave: () => caller.moved(),
    };
    return { ...session, origin, renewed: true, hasMoved: true };
  }
}

async function admit({ session, distance }: Found, caller: Caller): Promise<Outcome> {
  const home = session.home!;
  if (!isInGrace(session, distance, home.settings, home.format.now())) return 'unknown_id';
  const checked = await home.load({ ...session, text: '', holdsItems: false }, onlooker(caller));
  return typeof checked === 'string'
    ? checked
    : { ...checked, home, renewed: true, resendsCookie: true, hasMoved: true };
}
