import { clearInterval, setInterval } from 'node:timers';
import type Koa from 'koa';
import type { Settings } from '../config/settings';
import { cookieValues } from '../http/cookies';
import { outputOf } from '../http/head';
import { configError, hasCode } from '../model/errors';
import type { ResolvedSession, SessionResolver } from '../request/resolver';
import type { SessionLock, SessionLocks } from '../request/site';
import type { PhpRepository } from '../storage/php-repository';
import type { ChangeSet, LoadedSession, RequestInfo, SaveOutcome } from '../storage/repository';
import type { Saver, StoredSession } from '../storage/repository';
import { HEARTBEAT, type LockClaim } from './claim';
import { LeaseClaim } from './lease';
import { PhpLockClaim } from './php-lock';
import { BROWSER_LEFT, Lines, Wait } from './waiting';

/*
 * `sess_lock`. A locked request finds its session through a `RequestLock`, in place of the resolver:
 *
 * 1. The site's resolver finds the session as usual. A cookie that opens none takes no lock.
 * 2. The request waits for its turn among this process's requests for that session.
 * 3. It tries the store's lock until it has it, and reads the session again under it. If the session
 *    has ended or moved meanwhile, it goes back to 1, like any late request with that cookie.
 * 4. The route runs, and its saves go through the lock. A heartbeat keeps the lock alive.
 * 5. The lock is freed with the last save, or after the route if there is none.
 *
 * What must stay true:
 * - Only the store's lock keeps two requests apart. The line of step 2 only spares the store.
 * - Every way out of a request calls `free()`. If that fails, the lock ends by itself.
 * - A session that gets a random ID leaves its lock behind, and takes the lock of the new ID.
 */

export function openLocks(resolver: SessionResolver, settings: Settings): SessionLocks {
  const lines = new Lines();
  const { sess_lock } = settings;
  return {
    lockFor(ctx) {
      const isLocked: unknown = typeof sess_lock === 'function' ? sess_lock(ctx) : sess_lock;
      if (typeof (isLocked as Partial<Promise<unknown>> | undefined)?.then === 'function') {
        Promise.resolve(isLocked).catch(ignore);
        throw configError(
          'The function in sess_lock returned a promise. It must return true or false, and so cannot be async.',
        );
      }
      return isLocked ? new RequestLock(resolver, lines, ctx) : undefined;
    },
  };
}

class RequestLock implements SessionLock {
  hasBrowserLeft = false;
  #claim: LockClaim | undefined;
  #heartbeat: NodeJS.Timeout | undefined;
  #leaveLine: (() => void) | undefined;
  #isNextSaveLast = false;
  /** After a failed call, the store may be silent, and the request should not wait for it again. */
  #hasStoreFailed = false;

  constructor(
    private readonly resolver: SessionResolver,
    private readonly lines: Lines,
    private readonly ctx: Koa.ParameterizedContext,
  ) {}

  get repositories(): SessionResolver['repositories'] {
    return this.resolver.repositories;
  }

  async resolve(request: RequestInfo): Promise<ResolvedSession | undefined> {
    try {
      const resolved = await this.#resolveAndLock(request);
      if (!this.#claim) this.#leaveLine?.();
      return resolved && { ...resolved, saver: this.#throughLock(resolved.saver) };
    } catch (error) {
      this.#hasStoreFailed = true;
      if (error !== BROWSER_LEFT) throw error;
      this.hasBrowserLeft = true;
      return undefined;
    }
  }

  saverForNewSession(): Saver {
    return this.#throughLock(this.resolver.saverForNewSession());
  }

  freeWithNextSave(): void {
    this.#isNextSaveLast = true;
  }

  async free(): Promise<void> {
    const releasing = this.#release().finally(this.#leaveLine);
    if (!this.#hasStoreFailed) await releasing;
  }

  /** Steps 1 to 3. */
  async #resolveAndLock(request: RequestInfo): Promise<ResolvedSession | undefined> {
    const [repository] = this.repositories;
    const { settings } = repository;
    const wait = new Wait(settings.sess_lock_timeout, outputOf(this.ctx.res));
    // Even a read of PHP's files has to wait for the lock, so there step 2 comes first.
    if (settings.sharesPhpSessions && (repository as PhpRepository).store.readNeedsLock) {
      const [id] = cookieValues(request.client.cookieHeader(), settings.cookieName);
      if (id) await this.#waitInLine(id, wait);
    }

    for (;;) {
      const resolving = Promise.resolve(this.resolver.resolve(request));
      const resolved = await (settings.sharesPhpSessions
        ? wait.during(resolving, { endsIfBrowserLeaves: false })
        : resolving);
      if (!resolved?.session.record || !hasLock(resolved.saver)) return resolved;
      if (settings.sharesPhpSessions) wait.requireBrowser();
      const loaded = resolved.session as StoredSession;
      const hasWaited = await this.#waitInLine(loaded.record.session_id, wait);

      const claim = this.#newClaim(resolved.saver, loaded, { isFresh: !hasWaited });
      let session = await this.#tryToTake(claim);
      while (session === 'busy') {
        await wait.pause();
        session = await this.#tryToTake(claim);
      }
      if (session !== 'ended') return { ...resolved, session };
      await this.#release();
      await wait.pause();
    }
  }

  /** Step 2, unless the request is at the head of a line already. Says whether it had to wait. */
  async #waitInLine(sessionId: string, wait: Wait): Promise<boolean> {
    if (this.#leaveLine) return false;
    const { turn, leave } = this.lines.join(sessionId);
    this.#leaveLine = leave;
    if (turn) await wait.during(turn);
    return turn !== undefined;
  }

  #newClaim(saver: Saver, session: StoredSession, { isFresh }: { isFresh: boolean }): LockClaim {
    if (!saver.settings.sharesPhpSessions) return new LeaseClaim(saver, session, isFresh);
    const repository = this.repositories.find(({ settings }) => settings === saver.settings);
    return new PhpLockClaim(saver, session, repository as PhpRepository);
  }

  async #tryToTake(claim: LockClaim): Promise<StoredSession | 'busy' | 'ended'> {
    this.#claim = claim;
    const outcome = await claim.tryToTake();
    if (typeof outcome === 'string') return outcome;
    // A heartbeat that fails is not reported. If the lock is lost by it, the save says so.
    this.#heartbeat = setInterval(() => void claim.renew().catch(ignore), HEARTBEAT).unref();
    return outcome;
  }

  /** It never rejects. */
  async #release(): Promise<void> {
    const claim = this.#claim;
    this.#claim = undefined;
    clearInterval(this.#heartbeat);
    await claim?.release().catch(ignore);
  }

  /** The same saver, with its calls made under the lock for as long as this request has that. */
  #throughLock(saver: Saver): Saver {
    return new LockedSaver(saver, {
      save: (session, changeSet) => this.#noteFailure(this.#save(saver, session, changeSet)),
      recheck: (session) => this.#noteFailure(this.#recheck(saver, session)),
      end: (session) => this.#noteFailure(this.#end(saver, session)),
    });
  }

  async #save(saver: Saver, session: LoadedSession, changeSet: ChangeSet): Promise<SaveOutcome> {
    const isLast = this.#isNextSaveLast;
    const claim = session.record && this.#claim;
    const outcome = await (claim
      ? claim.save(session, changeSet, isLast)
      : saver.save(session, changeSet));
    if (isLast) await this.free();
    else if (changeSet.newId && outcome !== 'ended')
      await this.#lockNewId(saver, outcome, changeSet);
    return outcome;
  }

  async #recheck(saver: Saver, session: LoadedSession): Promise<SaveOutcome> {
    const isLast = this.#isNextSaveLast;
    const outcome = await (this.#claim ?? saver).recheck(session);
    if (isLast) await this.free();
    return outcome;
  }

  async #end(saver: Saver, session: LoadedSession): Promise<void> {
    await ((session.record && this.#claim) || saver).end(session);
    await this.free();
  }

  /** The route may send the new cookie and go on. The save has succeeded, so a failure is only reported. */
  async #lockNewId(saver: Saver, session: LoadedSession, { request }: ChangeSet): Promise<void> {
    await this.free();
    if (!hasLock(saver)) return;
    try {
      const claim = this.#newClaim(saver, session as StoredSession, { isFresh: true });
      if (typeof (await this.#tryToTake(claim)) === 'string') await this.#release();
    } catch (error) {
      void this.#release();
      request?.reportError(error);
    }
  }

  async #noteFailure<T>(work: Promise<T>): Promise<T> {
    try {
      return await work;
    } catch (error) {
      if (hasCode(error, 'SESSION_STORE_UNAVAILABLE')) this.#hasStoreFailed = true;
      throw error;
    }
  }
}

/**
 * `saver`, with other calls. Its getters must be a class's: V8 keeps those of an object literal in its
 * old generation, where they would keep each finished request in memory until a full collection.
 */
class LockedSaver implements Saver {
  readonly save: Saver['save'];
  readonly recheck: Saver['recheck'];
  readonly end: Saver['end'];

  constructor(
    private readonly saver: Saver,
    calls: Pick<Saver, 'save' | 'recheck' | 'end'>,
  ) {
    this.save = calls.save;
    this.recheck = calls.recheck;
    this.end = calls.end;
  }

  get settings(): Saver['settings'] {
    return this.saver.settings;
  }

  get format(): Saver['format'] {
    return this.saver.format;
  }

  get inCookie(): boolean {
    return this.saver.inCookie;
  }

  readonly obsoleteCookie: Saver['obsoleteCookie'] = (client, occasion) =>
    this.saver.obsoleteCookie?.(client, occasion);
}

/** A session that has yet to move from a cookie, or from a format of CodeIgniter 2, has no lock. */
function hasLock({ settings, inCookie }: Saver): boolean {
  return !inCookie && settings.sess_lock !== false;
}

function ignore(): void {}
