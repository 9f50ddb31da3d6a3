import type { ResponseSession } from '../http/response';
import { hasCode, SessionError } from '../model/errors';
import { andThen, type MaybePromise } from '../model/maybe-promise';
import type { Items } from '../session/items';
import { isServerSide } from '../storage/repository';
import type { ChangeSet, RequestInfo, SaveOutcome } from '../storage/repository';
import { OutgoingCookie } from './outgoing-cookie';
import type { PendingSession } from './pending-session';
import type { Site } from './site';

/*
 * Saves what one request has done to its session. A route asks for a save with `sess_write()`. A
 * commit is the save that happens unasked, after the route or when the response ends.
 *
 * A save repeats these steps until nothing is left, since the route may go on while a store is busy:
 * 1. End each session that the route has destroyed, and expire the cookie.
 * 2. Hand the pending changes to the session's repository. With none, only ask it whether the
 *    cookie that is due is still the right one.
 * 3. Work out the cookie from what was stored.
 *
 * What must stay true:
 * - Only one save runs at a time.
 * - A route's change to an item is never dropped in silence. As a rule the response fails. If it is
 *   too late for that, or the session has ended meanwhile, the app gets an `error` event instead.
 */
export class Committer implements ResponseSession {
  readonly cookie: OutgoingCookie;
  /** Sessions that the route has destroyed, and that are still to be ended in their store. */
  readonly #destroyed: PendingSession[] = [];
  /** A promise while a save runs. After a failure, only a new change or `sess_write()` tries again. */
  #saving: 'idle' | 'failed' | Promise<void> = 'idle';
  /** See `ChangeSet.undoSteps`. A save that succeeds empties the list. */
  #undoSteps: (() => void)[] = [];
  #isCommitQueued = false;
  /** A commit that the route has started and need not wait for. The next commit takes its result. */
  #earlyCommit: Promise<void> | undefined;
  /** Whether a save has been for the route's sake, and not only for housekeeping. */
  #hasSavedForRoute = false;
  /** Whether something else has put a cookie of our name on the response. */
  #hasRivalCookie = false;

  constructor(
    private readonly site: Site,
    private readonly request: RequestInfo,
    private readonly items: Items,
    private readonly session: { readonly pending: PendingSession | undefined },
  ) {
    this.cookie = new OutgoingCookie(site.resolver.repositories[0], request.client);
  }

  get cookieLines(): string[] | undefined {
    return this.#hasRivalCookie && !this.#hasRouteWritten() ? undefined : this.cookie.lines;
  }

  get cookieName(): string {
    return this.site.settings.cookieName;
  }

  get hasRenewal(): boolean {
    return this.cookie.hasRenewal;
  }

  get needsRecheck(): boolean {
    return this.#saving !== 'failed' && this.cookie.needsRecheck;
  }

  get defaultCacheControl(): string | undefined {
    return this.items.isUsed ? this.site.rules.cacheControl : undefined;
  }

  noteRivalCookie(): void {
    this.#hasRivalCookie = true;
    // An empty session whose cookie is not sent would only take up room in the store.
    const { pending } = this.session;
    const isEmptyAndNew = pending?.status === 'housekeeping' && pending.newId !== undefined;
    if (isEmptyAndNew && this.#saving === 'idle' && !this.#hasRouteWritten()) {
      pending.status = 'lazy';
    }
  }

  /** The next save ends this session in its store. */
  noteDestroyed(destroyed: PendingSession): void {
    this.#destroyed.push(destroyed);
  }

  /** Call this whenever the route changes something. */
  noteChange(): void {
    if (this.#saving === 'failed') this.#saving = 'idle';
    // Once the headers have left, no later commit is certain to come, so each change gets its own.
    if (!this.cookie.isSent || this.#isCommitQueued) return;
    this.#isCommitQueued = true;
    queueMicrotask(() => {
      this.#isCommitQueued = false;
      void this.commitOrReport();
    });
  }

  /** Saves until nothing is left, and throws whatever goes wrong. */
  save(): MaybePromise<void> {
    if (this.#saving instanceof Promise) return this.#saving.then(() => this.save());
    try {
      // A live value that cannot be stored must not stand in the way of a logout.
      if (this.#destroyed.length === 0) this.items.liveValues?.writeBackAll();
      if (!this.#hasWork() && !this.needsRecheck) return;
      const step = this.#saveNext();
      this.#saving = step instanceof Promise ? this.#track(step) : 'idle';
    } catch (error) {
      this.#fail(error);
    }
    return this.save();
  }

  commit(): MaybePromise<void> {
    const early = this.#earlyCommit;
    this.#earlyCommit = undefined;
    if (early) return early.then(() => this.commit());
    if (!this.#hasUnsavedChanges() && !this.needsRecheck) return;
    try {
      return this.save()?.catch((error: unknown) => this.#reportOrThrow(error));
    } catch (error) {
      return this.#reportOrThrow(error);
    }
  }

  /** Commits before the route has ended. It never rejects, and a failure fails the response later. */
  commitEarly(): Promise<void> {
    if (this.cookie.isSent) return this.commitOrReport();
    const commit = async (): Promise<void> => this.commit();
    this.#earlyCommit = commit();
    return this.#earlyCommit.catch(() => {});
  }

  async commitOrReport(): Promise<void> {
    try {
      await this.commit();
    } catch (error) {
      this.reportError(error);
    }
  }

  beforeHeaders(): void {
    // On the cookie driver this save is done at once. With a store it ends after the headers have left.
    if (this.#hasUnsavedChanges()) void this.commitOrReport();
    if (this.#saving instanceof Promise) {
      const [destroyed] = this.#destroyed;
      if (this.session.pending?.needsSave) this.cookie.setExpected(this.session.pending);
      else if (destroyed) this.cookie.expire(destroyed.saver);
    } else {
      // Only a save that has failed leaves steps here, and its ID can no longer reach the browser.
      for (const undo of this.#undoSteps) undo();
    }
    this.cookie.markSent();
  }

  reportError(error: unknown): void {
    this.request.reportError(error);
  }

  /** Step 1 for one destroyed session, or else steps 2 and 3. */
  #saveNext(): MaybePromise<void> {
    this.#hasSavedForRoute = this.#hasRouteWritten();
    const destroyed = this.#destroyed[0];
    if (destroyed) {
      return andThen(destroyed.saver.end(destroyed.session), () => {
        this.#destroyed.shift();
        this.cookie.expire(destroyed.saver);
      });
    }

    const pending = this.session.pending!;
    const changeSet = pending.startSave(this.request, this.#undoSteps);
    if (changeSet.newId) this.cookie.assertDeliverable(changeSet.newId);
    const finish = (outcome: SaveOutcome): void => {
      this.cookie.setAfterSave(outcome, pending.saver, changeSet);
      pending.finishSave(changeSet, outcome);
      if (outcome !== 'ended') this.#undoSteps = [];
      if (outcome === 'ended' && changeSet.hasRouteChanges) throw endedError();
      if (outcome !== 'ended' && changeSet.setsLifetime) this.cookie.assertLifetimeSent(outcome);
    };
    const { saver, session } = pending;
    const hasNothingToWrite = changeSet.changes.length === 0 && changeSet.newId === undefined;
    if (hasNothingToWrite && session.record) return andThen(saver.recheck(session), finish);
    return andThen(saver.save(session, changeSet), (outcome) =>
      outcome === 'ended' ? andThen(saveAfresh(pending, changeSet), finish) : finish(outcome),
    );
  }

  #track(step: Promise<void>): Promise<void> {
    return step.then(
      () => {
        this.#saving = 'idle';
      },
      (error) => this.#fail(error),
    );
  }

  #fail(error: unknown): never {
    this.#saving = 'failed';
    this.cookie.setAfterFailure(error);
    throw error;
  }

  #reportOrThrow(error: unknown): MaybePromise<void> {
    return andThen(this.#isNonFatal(error), (isNonFatal) => {
      if (!isNonFatal) throw error;
      this.reportError(error);
    });
  }

  /** Whether the response can stand although the commit has failed. */
  #isNonFatal(error: unknown): MaybePromise<boolean> {
    if (hasCode(error, 'SESSION_ENDED', 'SESSION_HEADERS_SENT')) return true;
    // A failure of the library's own housekeeping must not lock out a user who only reads.
    const { pending } = this.session;
    const isOnlyHousekeeping = pending?.status === 'housekeeping' || pending?.status === 'saved';
    if (!isOnlyHousekeeping || this.#destroyed.length > 0) return false;
    if (hasCode(error, 'SESSION_COOKIE_TOO_LARGE', 'SESSION_RECORD_TOO_LARGE')) return true;
    if (!hasCode(error, 'SESSION_STORE_UNAVAILABLE')) return false;
    if (pending.session.record) return true;
    // A new session was not read first, so it is not known yet whether the store is up at all.
    const [repository] = this.site.resolver.repositories;
    return isServerSide(repository) ? repository.runner.isUpDespite(error) : true;
  }

  #hasUnsavedChanges(): boolean {
    if (this.#saving instanceof Promise) return true;
    if (this.#saving === 'idle' && this.#hasWork()) return true;
    return this.items.liveValues?.hasEdits() === true;
  }

  #hasRouteWritten(): boolean {
    const status = this.session.pending?.status;
    const isUnsaved =
      status === 'changed' || status === 'regenerated' || this.#destroyed.length > 0;
    return isUnsaved || this.#hasSavedForRoute;
  }

  #hasWork(): boolean {
    return this.session.pending?.needsSave === true || this.#destroyed.length > 0;
  }
}

/**
 * A request that calls `sess_regenerate()` and writes something may be a login. It may find
 * that its session has ended, as when a double click sends it twice. It then gets a new session with
 * only its own changes, so that nothing of the ended one comes back.
 */
function saveAfresh(pending: PendingSession, changeSet: ChangeSet): MaybePromise<SaveOutcome> {
  const { newId, hasRouteChanges, changes } = changeSet;
  if (newId === undefined || !hasRouteChanges) return 'ended';
  const { saver } = pending;
  const contents = saver.format.newContents();
  for (const change of changes) change(contents);
  const session = { builtIns: { ...pending.session.builtIns, session_id: newId }, contents };
  return saver.save(session, { ...changeSet, endedRecord: pending.session.record });
}

function endedError(): SessionError {
  return new SessionError(
    'SESSION_ENDED',
    "This request's session changes were dropped: while it ran, the session expired, or another " +
      'request destroyed or regenerated it. To act on that, await sess_write() and catch this.',
  );
}
