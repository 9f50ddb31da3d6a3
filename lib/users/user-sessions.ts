import { idleSince, isExpired } from '../model/expiry';
import { unixNow } from '../model/state';
import type { SessionRecord } from '../model/store';
import type { Repository } from '../storage/repository';
import type { EndReason } from '../storage/tombstone';
import type { Entry } from './index-store';
import { IndexedRepository } from './indexed-repository';
import type { UserSession } from './types';
import type { IndexedSession } from './user-index';

/** Which of a user's sessions to end. With neither part, all of them. */
export interface Selection {
  /** The record of a session to spare. */
  except?: SessionRecord | undefined;
  only?: string | undefined;
}

/** Lists, ends and limits a user's sessions, in all the stores of one site. */
export class UserSessions {
  /** The repositories in the order to go through them. */
  readonly #passes: IndexedRepository[];

  constructor(repositories: readonly Repository[]) {
    const indexed = repositories.filter((each) => each instanceof IndexedRepository);
    const [current, previous] = indexed as [IndexedRepository, IndexedRepository?];
    // A session may migrate either way between two passes. migration/pin.ts then keeps it there for a third.
    this.#passes = previous ? [previous, current, previous] : [current];
    const limit = current.settings.sess_max_per_user;
    if (limit === 0) return;
    for (const repository of indexed)
      repository.afterJoin = (user) => this.#enforceLimit(user, limit);
  }

  async list(user: string, current: SessionRecord | undefined): Promise<UserSession[]> {
    const isCurrent = this.#matcher(current);
    return (await this.#liveSessions(user)).map((found) => ({
      handle: found.entry.handle,
      ip_address: found.session.builtIns.ip_address,
      user_agent: found.session.builtIns.user_agent,
      created: found.session.contents.created,
      last_activity: lastUseOf(found),
      is_current: isCurrent(found.entry),
    }));
  }

  /** Resolves to how many live sessions were ended. */
  async destroy(user: string, { except, only }: Selection): Promise<number> {
    // This comes first. From here on, an older session that is in no index is refused. A new login is not.
    if (only === undefined) {
      for (const { runner, users } of new Set(this.#passes)) {
        await runner.run((deadline) => users.noteRevocation(user, deadline));
      }
    }
    const isSpared = this.#matcher(except);
    const isChosen = (entry: Entry): boolean =>
      (only === undefined || entry.handle === only) && !isSpared(entry);
    return this.#end(user, isChosen, 'revoked');
  }

  /**
   * Each login calls this after its own record is written, so the last of several parallel ones sees
   * them all. They all rank the sessions in the same way, so none of them ends one of the newest.
   */
  async #enforceLimit(user: string, limit: number): Promise<void> {
    const excess = (await this.#liveSessions(user)).slice(limit);
    const handles = new Set(excess.map(({ entry }) => entry.handle));
    if (handles.size > 0)
      await this.#end(user, ({ handle }) => handles.has(handle), 'max_per_user');
  }

  /** Most recently used first. Within one second, a later login comes first. */
  async #liveSessions(user: string): Promise<IndexedSession[]> {
    const byHandle = new Map<string, IndexedSession>();
    for (const { runner, users, settings } of this.#passes) {
      await runner.run(async (deadline) => {
        const { entries } = await users.indexes.read(user, deadline);
        const found = await users.lookUp(user, entries, deadline);
        const position = new Map(entries.map(({ handle }, i) => [handle, i]));
        found.sort((a, b) => position.get(a.entry.handle)! - position.get(b.entry.handle)!);
        for (const each of found) {
          if (!isExpired(settings, each.session, unixNow())) byHandle.set(each.entry.handle, each);
        }
      });
    }
    return [...byHandle.values()].reverse().sort((a, b) => lastUseOf(b) - lastUseOf(a));
  }

  async #end(
    user: string,
    isChosen: (entry: Entry) => boolean,
    reason: EndReason,
  ): Promise<number> {
    const handles = new Set<string>();
    for (const { runner, users, settings } of this.#passes) {
      const ended = await runner.run(async (deadline) => {
        const { entries } = await users.indexes.read(user, deadline);
        return users.endEntries(user, entries.filter(isChosen), reason, deadline);
      });
      for (const { entry, session } of ended) {
        if (!isExpired(settings, session, unixNow())) handles.add(entry.handle);
      }
    }
    return handles.size;
  }

  /** Returns a function that tells whether an entry is that of this record. */
  #matcher(record: SessionRecord | undefined): (entry: Entry) => boolean {
    if (!record) return () => false;
    const handle = this.#passes[0]!.format.readRecord(record)?.contents.listing?.handle;
    return (entry) => entry.handle === handle || entry.ids.includes(record.session_id);
  }
}

/** A login or an ID change writes the entry, and may leave the record's `last_activity` as it is. */
function lastUseOf({ entry, session }: IndexedSession): number {
  return Math.max(entry.used, idleSince(session.builtIns.last_activity, session.contents.lifetime));
}
