import type { Settings } from '../config/settings';
import type { Format } from '../formats/format';
import { recordTtl } from '../model/expiry';
import type { Deadline, SessionRecord, SessionStore } from '../model/store';
import { checkDeadline } from './deadline';
import type { ChangeSet, StoredSession } from './repository';
import { endReasonOf } from './tombstone';

/** One write of a session's record. */
export interface Write {
  /** The record that must still be stored for the write to happen. Undefined for a new session. */
  previous: SessionRecord | undefined;
  next: StoredSession;
  /** Undefined for a renewal. */
  changeSet?: ChangeSet;
}

/** Makes the calls to a `SessionStore` that write a session's record. */
export class RecordWriter {
  constructor(
    private readonly store: SessionStore,
    private readonly settings: Settings,
    private readonly format: Format,
  ) {}

  /** Resolves to the session as it was stored, or to 'conflict' if another write came first. */
  async write(write: Write, deadline: Deadline): Promise<StoredSession | 'conflict'> {
    const { previous, next, changeSet } = write;
    if (previous) return (await this.#replace(previous, next, deadline)) ? next : 'conflict';
    const hints = { isIdRandom: changeSet?.newId === next.record.session_id };
    if (changeSet?.isRetry) return this.#insertAgain(next, deadline);
    await this.store.insert(next.record, this.#ttl(next), checkDeadline(deadline), hints);
    return next;
  }

  /** An insert that timed out may have landed, or may yet. A store then ignores or refuses ours. */
  async #insertAgain(
    session: StoredSession,
    deadline: Deadline,
  ): Promise<StoredSession | 'conflict'> {
    const { record } = session;
    const read = (): Promise<SessionRecord | undefined> =>
      this.store.read([record.session_id], checkDeadline(deadline));
    let stored = await read();
    if (!stored) {
      await this.store.insert(record, this.#ttl(session), checkDeadline(deadline));
      stored = await read();
    }
    while (stored && stored.user_data !== record.user_data) {
      if (endReasonOf(stored)) return 'conflict';
      if (await this.#replace(stored, session, deadline)) break;
      stored = await read();
    }
    return session;
  }

  #replace(previous: SessionRecord, next: StoredSession, deadline: Deadline): Promise<boolean> {
    return this.store.replace(previous, next.record, this.#ttl(next), checkDeadline(deadline));
  }

  #ttl({ builtIns, contents }: StoredSession): number {
    return recordTtl(this.settings, builtIns.last_activity, this.format.now(), contents.lifetime);
  }
}
