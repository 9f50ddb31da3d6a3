import { idleSince, isExpired } from '../model/expiry';
import { MAX_SESSIONS_PER_USER, unixNow } from '../model/state';
import type { Deadline, SessionRecord } from '../model/store';
import { KeyedBatcher } from '../storage/keyed-queue';
import type { EndReason } from '../storage/records';
import type { Entry } from './index-store';
import type { UserSession } from './types';
import type { IndexedSession, UserIndex } from './user-index';

/** Which of a user's sessions to end. With neither part, all of them. */
export interface Selection {
  /** The record of a session to spare. */
  except?: SessionRecord | undefined;
  only?: string | undefined;
}

/** The stores that have failed during one job, which then goes on without them. */
type Failures = Map<UserIndex, unknown>;

/** Lists, ends and limits a user's sessions, in all the stores of one site. */
export class UserSessions {
  /** The index in the current set-up's store, and then the one in that of `sess_previous`. */
  readonly #indexes: UserIndex[] = [];
  /** Parallel logins of one user share one check of the limit. */
  readonly #limitChecks = new KeyedBatcher((user, origins: UserIndex[]) =>
    this.#endExcess(user, origins),
  );

  /** Each `IndexedRepository` of the site adds its own index. */
  addIndex(index: UserIndex): void {
    this.#indexes.push(index);
  }

  /** The stores in the order to go through them. */
  get #passes(): UserIndex[] {
    const [current, previous] = this.#indexes as [UserIndex, UserIndex?];
    // A session may move either way between two passes. moves/pin.ts then keeps it there for a third.
    return previous ? [previous, current, previous] : [current];
  }

  async list(user: string, current: SessionRecord | undefined): Promise<UserSession[]> {
    const isCurrent = this.#matcher(current);
    return (await this.#liveSessions(user)).map((found) => {
      const { builtIns, contents } = found.session;
      const [created, ip_address, user_agent] = contents.listing?.login ?? [contents.created];
      return {
        handle: found.entry.handle,
        ip_address: ip_address ?? builtIns.ip_address,
        user_agent: user_agent ?? builtIns.user_agent,
        created,
        last_activity: lastUseOf(found),
        is_current: isCurrent(found.entry),
      };
    });
  }

  /** Resolves to how many live sessions were ended. */
  async destroy(user: string, { except, only }: Selection): Promise<number> {
    // This comes first. From here on, an older session that is in no index is refused. A new login is not.
    if (only === undefined) {
      for (const index of new Set(this.#passes)) {
        await index.runner.run((deadline) => index.noteRevocation(user, deadline));
      }
    }
    const isSpared = this.#matcher(except);
    const isChosen = (entry: Entry): boolean =>
      (only === undefined || entry.handle === only) && !isSpared(entry);
    const count = await this.#end(user, isChosen, 'revoked');
    // Until a session has ended, the second click on its login can still start another from it.
    const mayHaveMore = count > 0 && only === undefined;
    return mayHaveMore ? count + (await this.#end(user, isChosen, 'revoked')) : count;
  }

  /**
   * Ends the sessions beyond `sess_max_per_user`, or beyond the library's own limit. `origin` is the
   * store that a login went to. If a store fails, the others are still kept to the limit, and then
   * this rejects.
   *
   * Each login calls this after its own record is written, so the last of several parallel ones sees
   * them all. They all rank the sessions in the same way, so none of them ends one of the newest.
   */
  enforceLimit(user: string, origin: UserIndex): Promise<void> {
    return this.#limitChecks.add(user, origin);
  }

  async #endExcess(user: string, origins: UserIndex[]): Promise<void> {
    const limit = this.#indexes[0]!.settings.sess_max_per_user;
    const counts = await Promise.all(
      [...new Set(origins)].map((index) => index.pruneAndCount(user)),
    );
    if (limit === 0 && Math.max(...counts) <= MAX_SESSIONS_PER_USER) return;

    const failures: Failures = new Map();
    const live = await this.#liveSessions(user, failures);
    const excess = live.slice(limit || MAX_SESSIONS_PER_USER);
    const handles = new Set(excess.map(({ entry }) => entry.handle));
    if (handles.size > 0)
      await this.#end(user, ({ handle }) => handles.has(handle), 'max_per_user', failures);
    for (const error of failures.values()) throw error;
  }

  /** Most recently used first. Within one second, a later login comes first. */
  async #liveSessions(user: string, failures?: Failures): Promise<IndexedSession[]> {
    const byHandle = new Map<string, IndexedSession>();
    await this.#inEachPass(failures, async (index, deadline) => {
      const { entries } = await index.records.read(user, deadline);
      const found = await index.lookUp(user, entries, deadline);
      const position = new Map(entries.map(({ handle }, i) => [handle, i]));
      found.sort((a, b) => position.get(a.entry.handle)! - position.get(b.entry.handle)!);
      for (const each of found) {
        if (!isExpired(index.settings, each.session, unixNow()))
          byHandle.set(each.entry.handle, each);
      }
    });
    return [...byHandle.values()].reverse().sort((a, b) => lastUseOf(b) - lastUseOf(a));
  }

  async #end(
    user: string,
    isChosen: (entry: Entry) => boolean,
    reason: EndReason,
    failures?: Failures,
  ): Promise<number> {
    const handles = new Set<string>();
    await this.#inEachPass(failures, async (index, deadline) => {
      const { entries } = await index.records.read(user, deadline);
      const ended = await index.endEntries(user, entries.filter(isChosen), reason, deadline);
      for (const { entry, session } of ended) {
        if (!isExpired(index.settings, session, unixNow())) handles.add(entry.handle);
      }
    });
    return handles.size;
  }

  /** Without `failures`, it rejects as soon as a store fails. */
  async #inEachPass(
    failures: Failures | undefined,
    work: (index: UserIndex, deadline: Deadline) => Promise<void>,
  ): Promise<void> {
    for (const index of this.#passes) {
      if (failures?.has(index)) continue;
      try {
        await index.runner.run((deadline) => work(index, deadline));
      } catch (error) {
        if (!failures) throw error;
        failures.set(index, error);
      }
    }
  }

  #matcher(record: SessionRecord | undefined): (entry: Entry) => boolean {
    return record ? this.#passes[0]!.matcher(record) : () => false;
  }
}

/** A login or an ID change writes the entry, and may leave the record's `last_activity` as it is. */
function lastUseOf({ entry, session }: IndexedSession): number {
  return Math.max(entry.used, idleSince(session.builtIns.last_activity, session.contents.lifetime));
}
