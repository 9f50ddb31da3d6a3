import { createHash } from 'node:crypto';
import { unavailableError } from '../model/errors';
import { DAY, MAX_LIFETIME } from '../model/expiry';
import { unixNow } from '../model/state';
import type { Deadline, SessionRecord, SessionStore } from '../model/store';
import { checkDeadline } from '../storage/deadline';
import { KeyedQueue } from '../storage/keyed-queue';
import { unreadableError } from '../storage/record-errors';

/** One session in its user's index. Times are in Unix seconds. */
export interface Entry {
  /** A random name for the session, which stays the same when its ID changes. */
  readonly handle: string;
  /** The IDs under which its record may be, in the order in which it can have them. */
  readonly ids: readonly string[];
  /** When the entry was last written. */
  readonly used: number;
  /** When the entry may be dropped. The session extends this time before it outlives it. */
  readonly until: number;
}

/** What is known of one user's sessions. */
export interface Index {
  /** In the order of their logins. An entry may outlast its session. */
  readonly entries: readonly Entry[];
  /** The last `destroy()` of all this user's sessions, and until when that must be remembered. */
  readonly revoked?: { readonly at: number; readonly until: number } | undefined;
}

/** An index record's `user_data`, parsed. It has no `v`, so that no format takes it for a session. */
interface IndexData {
  index: 1;
  entries: [handle: string, used: number, until: number, ...ids: string[]][];
  revoked?: [at: number, until: number];
}

/** A TEXT column holds this, and still has room for `revoked`. */
const MAX_ENTRY_BYTES = 65_000;

/**
 * Keeps each user's `Index` as one record of an ordinary `SessionStore`, changed by compare-and-set.
 * A record is never removed, since a parallel login's entry could go with it. It expires instead.
 */
export class IndexStore {
  readonly #updates = new KeyedQueue();

  constructor(
    private readonly store: SessionStore,
    private readonly cookieName: string,
  ) {}

  async read(user: string, deadline: Deadline): Promise<Index> {
    return toIndex(await this.store.read([this.#idOf(user)], checkDeadline(deadline)));
  }

  /**
   * Stores what `change` makes of a user's index, and resolves to that. `change` may be called more
   * than once, also with its own result. If it gives its argument back, nothing is written.
   */
  update(
    user: string,
    change: (index: Index) => Index | Promise<Index>,
    deadline: Deadline,
  ): Promise<Index> {
    const id = this.#idOf(user);
    const attemptUntilStored = async (): Promise<Index> => {
      let previous = await this.store.read([id], checkDeadline(deadline));
      for (;;) {
        const index = toIndex(previous);
        const changed = await change(index);
        if (changed === index) return index;
        const { record, ttl } = toRecord(id, changed);
        if (record.user_data === previous?.user_data) return changed;
        if (!previous) {
          previous = await this.#insertAndRead(record, ttl, deadline);
          if (previous.user_data === record.user_data) return changed;
        } else if (await this.store.replace(previous, record, ttl, checkDeadline(deadline))) {
          return changed;
        } else {
          previous = await this.store.read([id], checkDeadline(deadline));
        }
      }
    };
    // One user's updates take turns in this process, or n of them would need n² round trips.
    return this.#updates.run(id, attemptUntilStored, deadline);
  }

  /** If another process inserts first, a store may ignore or refuse ours. Only a read can tell. */
  async #insertAndRead(
    record: SessionRecord,
    ttl: number,
    deadline: Deadline,
  ): Promise<SessionRecord> {
    let failure: unknown = unavailableError("does not keep a user's index");
    try {
      await this.store.insert(record, ttl, checkDeadline(deadline));
    } catch (error) {
      failure = error;
    }
    const stored = await this.store.read([record.session_id], checkDeadline(deadline));
    if (!stored) throw failure;
    return stored;
  }

  /** This hash has no key, so that the index outlasts a change of `encryption_key`. */
  #idOf(user: string): string {
    const name = JSON.stringify(['koa-ci-session user index', this.cookieName, user]);
    return createHash('sha256').update(name).digest('hex').slice(0, 32);
  }
}

/** Leaves out whatever has expired. */
function toIndex(record: SessionRecord | undefined): Index {
  if (!record) return { entries: [] };
  if (!record.user_data.startsWith('{"index":1,')) {
    throw unreadableError(
      record,
      "should be a user's index, and is damaged or from a later release",
    );
  }
  const data = JSON.parse(record.user_data) as IndexData;
  const now = unixNow();
  const entries = data.entries.map(([handle, used, until, ...ids]) => ({
    handle,
    used,
    until,
    ids,
  }));
  const revoked = data.revoked && { at: data.revoked[0], until: data.revoked[1] };
  return {
    entries: entries.filter(({ until }) => until >= now),
    revoked: revoked && revoked.until >= now ? revoked : undefined,
  };
}

function toRecord(
  session_id: string,
  { entries, revoked }: Index,
): { record: SessionRecord; ttl: number } {
  const data: IndexData = {
    index: 1,
    entries: entries.map(({ handle, used, until, ids }) => [handle, used, until, ...ids]),
  };
  if (JSON.stringify(data).length > MAX_ENTRY_BYTES) {
    throw unavailableError("has too many changes of one user's session IDs under way");
  }
  if (revoked) data.revoked = [revoked.at, revoked.until];

  const now = unixNow();
  const neededUntil = Math.max(now, revoked?.until ?? 0, ...entries.map(({ until }) => until));
  // Collection spares a record until sess_expiration after this time. So it need never be later
  // than the longest lifetime, and a later one might not fit the column.
  const last_activity = Math.min(neededUntil, now + MAX_LIFETIME + 2 * DAY);
  const user_data = JSON.stringify(data);
  const record = { session_id, ip_address: '0.0.0.0', user_agent: '', last_activity, user_data };
  return { record, ttl: neededUntil + 1 - now };
}
