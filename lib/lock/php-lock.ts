import type { HeldPhpLock } from '../model/php-store';
import type { PhpRepository } from '../storage/php-repository';
import type { ChangeSet, LoadedSession, SaveOutcome, Saver } from '../storage/repository';
import type { StoredSession } from '../storage/repository';
import type { LockClaim } from './claim';

/**
 * PHP's own lock, for the formats 'ci3' and 'ci4'. The store takes it: see `PhpStore.lock()`. Each
 * session that goes on to the repository has it as `phpLock`, and is then written through it.
 */
export class PhpLockClaim implements LockClaim {
  #held: HeldPhpLock | undefined;

  constructor(
    private readonly saver: Saver,
    private readonly loaded: StoredSession,
    private readonly repository: PhpRepository,
  ) {}

  async tryToTake(): Promise<StoredSession | 'busy' | 'ended'> {
    const { loaded, repository } = this;
    const outcome = await repository.runner.run(async (deadline) => {
      const taken = await repository.store.lock(loaded.record, deadline);
      if (typeof taken === 'object') this.#held = taken;
      // The request has had its 503, and will not come back for the lock.
      if (deadline.passed) await this.release();
      return taken;
    });
    if (outcome === 'locked') return 'busy';
    if (outcome === 'missing') return 'ended';
    if (outcome.record.user_data === loaded.record.user_data) return loaded;
    const later = repository.withLaterRecord(loaded, outcome.record);
    return later === 'ended' ? later : { ...loaded, ...later };
  }

  async save(session: LoadedSession, changeSet: ChangeSet): Promise<SaveOutcome> {
    return this.saver.save({ ...session, phpLock: this.#held }, changeSet);
  }

  async recheck(session: LoadedSession): Promise<SaveOutcome> {
    return this.saver.recheck({ ...session, phpLock: this.#held });
  }

  async end(session: LoadedSession): Promise<void> {
    await this.saver.end({ ...session, phpLock: this.#held });
  }

  async renew(): Promise<void> {
    const held = this.#held;
    if (held?.renew) await this.repository.runner.run((deadline) => held.renew!(deadline));
  }

  async release(): Promise<void> {
    const held = this.#held;
    this.#held = undefined;
    if (held) await this.repository.runner.run((deadline) => held.release(deadline));
  }
}
