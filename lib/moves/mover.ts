import { LAST_REGENERATE_KEY } from '../formats/ci3/format';
import type { OpenedCookie } from '../formats/format';
import { oldestLiveActivity } from '../model/expiry';
import { unixNow, type BuiltIns, type RejectionReason, type SessionState } from '../model/state';
import { peek } from '../model/values';
import { isInGrace } from '../storage/grace';
import {
  isServerSide,
  readOnlyRequest,
  type LoadedSession,
  type Repository,
  type RequestInfo,
  type ServerRepository,
  type StoredSession,
} from '../storage/repository';
import {
  clockShift,
  convert,
  ifItFits,
  insertIfAbsent,
  movedId,
  movedState,
  withClient,
} from './convert';
import { MOVED, userIndexOf, type PlacedSession } from './move';
import { isPinned } from './pin';
import { findMoved, searchForCookie, type MovedSession } from './search';
import { Transfer, type TransferOutcome } from './transfer';

type LoadOutcome = PlacedSession | RejectionReason;

/** A session that other requests keep changing is left where it is after this many tries. */
const MAX_TRIES = 20;

/** Brings sessions from one set-up to another, as their requests arrive. */
export class Mover {
  /** The transfers under way, by old ID. Parallel requests in this process share one. */
  readonly #transfers = new Map<string, Promise<TransferOutcome>>();

  constructor(
    private readonly from: Repository,
    private readonly to: Repository,
  ) {}

  /** The session behind a cookie of the old set-up, after moving it if that can be done. */
  async load(cookie: OpenedCookie, request: RequestInfo): Promise<LoadOutcome> {
    const { from, to } = this;
    if (!request.isReadOnly && isServerSide(from)) from.collector.collectIfDue(request);
    // A session that is about to leave its store is not renewed there.
    const withoutRenewal = {
      ...readOnlyRequest(request),
      reportError: (error: unknown) => request.reportError(error),
      keepCookie: () => request.keepCookie(),
    };
    for (let tries = 0; tries < MAX_TRIES; tries++) {
      const old = await from.load(cookie, withoutRenewal);
      if (old === 'unknown_id') return this.follow(cookie, request);
      if (typeof old === 'string') return old;
      if (await isRevoked(withEarliestStart(old, from), to)) return 'revoked';
      if (request.isReadOnly) return { session: old, repository: from };
      // A locked session stays where its lock is.
      const isLocked = (old.contents.lease?.[2] ?? 0) >= unixNow();
      if (isLocked || isPinned(old.contents)) break;
      if (!isServerSide(to)) return this.#moveIntoCookie(cookie, old, request);
      if (!isServerSide(from)) return this.#moveOutOfCookie(cookie, old, request, to);

      const builtIns = withClient(old.builtIns, request.client, from, to);
      const outcome = await this.#transfer(old as StoredSession, builtIns, request, from, to);
      if (outcome === 'stays') break;
      if (outcome === 'moved') return findInGrace(builtIns, request, from, to);
    }
    const staying = await this.#loadInPlace(cookie, request);
    return staying === 'unknown_id' ? this.follow(cookie, request) : staying;
  }

  /** The session of a cookie whose record another request has moved, while that cookie is in grace. */
  async follow(cookie: OpenedCookie, request: RequestInfo): Promise<LoadOutcome> {
    const { from, to } = this;
    if (!isServerSide(from) || !isServerSide(to) || cookie.holdsItems) return 'unknown_id';
    return findInGrace(withClient(cookie.builtIns, request.client, from, to), request, from, to);
  }

  /** Serves the session in the old set-up, as a site with no move would. */
  async #loadInPlace(cookie: OpenedCookie, request: RequestInfo): Promise<LoadOutcome> {
    const session = await this.from.load(cookie, request);
    return typeof session === 'string' ? session : { session, repository: this.from };
  }

  async #transfer(
    old: StoredSession,
    builtIns: BuiltIns,
    request: RequestInfo,
    from: ServerRepository,
    to: ServerRepository,
  ): Promise<TransferOutcome> {
    const id = builtIns.session_id;
    const running = this.#transfers.get(id);
    if (running) return running;
    const transfer = new Transfer(builtIns, from, to)
      .run(old, request)
      .finally(() => this.#transfers.delete(id));
    this.#transfers.set(id, transfer);
    const outcome = await transfer;
    if (outcome === 'moved') request.emit(MOVED);
    return outcome;
  }

  /**
   * The record's ID is computed from the cookie, so parallel requests agree on one record. Nothing
   * can end the old cookie, so a copy of it that comes after its grace gets a session of its own.
   */
  async #moveOutOfCookie(
    cookie: OpenedCookie,
    old: LoadedSession,
    request: RequestInfo,
    to: ServerRepository,
  ): Promise<LoadOutcome> {
    const { from } = this;
    const source = { ...old, builtIns: withClient(old.builtIns, request.client, from, to) };
    const agreedId = movedId(cookie.text, from, to);
    const target = ifItFits(to, () => movedState(source, agreedId, from, to));
    if (!target) return this.#loadInPlace(cookie, request);

    const cookieTime = old.builtIns.last_activity + clockShift(from, to);
    try {
      for (const session_id of [agreedId, to.format.newId()]) {
        const state = { ...target, builtIns: { ...target.builtIns, session_id } };
        const { found, isNew } = await insertIfAbsent(state, to, cookieTime);
        if (isNew) request.emit(MOVED);
        if (!found) continue;
        const moved = { session: found.session, repository: to, distance: found.distance + 1 };
        const outcome = await acceptIfInGrace(moved, request);
        if (outcome !== 'unknown_id') return outcome;
      }
    } catch (error) {
      request.reportError(error);
    }
    return { session: old, repository: from };
  }

  /** This only prepares the session. `MovingSaver` finishes the job at the save, if it fits. */
  async #moveIntoCookie(
    cookie: OpenedCookie,
    old: LoadedSession,
    request: RequestInfo,
  ): Promise<LoadOutcome> {
    const { from, to } = this;
    let state: SessionState;
    try {
      state = convert(old, from, to);
    } catch (error) {
      if (error instanceof TypeError) return this.#loadInPlace(cookie, request);
      throw error;
    }
    const { session_id, last_activity } = state.builtIns;
    state.builtIns = {
      ...withClient(state.builtIns, request.client, from, to),
      session_id: from.inCookie ? session_id : movedId(session_id, from, to),
      // A session that was live in the old set-up must not expire by a shorter setting in the new.
      last_activity: Math.max(last_activity, oldestLiveActivity(to.settings, to.format.now())),
    };
    const session = await to.load({ ...state, holdsItems: true }, request);
    if (typeof session === 'string') return session;
    const wayBack = {
      repository: from,
      session: old,
      reload: () => this.#loadInPlace(cookie, request),
      onMoved: () => request.emit(MOVED),
    };
    return {
      session: { ...session, isCookieStale: true },
      repository: to,
      hasOldCookie: true,
      wayBack,
    };
  }
}

/** Whether `destroy()` has ended this session, which it could not find in the old set-up. */
function isRevoked(state: SessionState, to: Repository): Promise<boolean> | undefined {
  const index = userIndexOf(to);
  return index?.runner.run((deadline) => index.isRevoked(state, deadline));
}

/** PHP stores no time of creation, and on Redis even the time of last use may seem to be now. */
function withEarliestStart(state: SessionState, { settings }: Repository): SessionState {
  if (!settings.sharesPhpSessions) return state;
  const gotItsId = Number(peek(state.contents.items.get(LAST_REGENERATE_KEY))) || 0;
  const created = Math.min(state.contents.created, gotItsId);
  return { ...state, contents: { ...state.contents, created } };
}

async function findInGrace(
  builtIns: BuiltIns,
  request: RequestInfo,
  from: ServerRepository,
  to: ServerRepository,
): Promise<LoadOutcome> {
  const found = await findMoved(builtIns, from, to, searchForCookie(from));
  return found ? acceptIfInGrace(found, request) : 'unknown_id';
}

/** A move counts as a rotation, so the old cookie has the same grace and the same checks. */
async function acceptIfInGrace(found: MovedSession, request: RequestInfo): Promise<LoadOutcome> {
  const { repository, distance } = found;
  const { settings, format } = repository;
  if (!isInGrace(found.session, distance, settings, format.now())) return 'unknown_id';
  const claim = { ...found.session, holdsItems: false };
  const checked = await repository.load(claim, readOnlyRequest(request));
  if (typeof checked === 'string') return checked;
  const session = { ...checked, isCookieStale: true, resendsCookie: true };
  return { session, repository, hasOldCookie: true };
}
