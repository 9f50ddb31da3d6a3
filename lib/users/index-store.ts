import { createHash } from 'node:crypto';
import { SessionError, unavailableError } from '../model/errors';
import { DAY, MAX_LIFETIME } from '../model/expiry';
import { unixNow } from '../model/state';
import type { Deadline, SessionRecord, SessionStore } from '../model/store';
import { KeyedBatcher } from '../storage/keyed-queue';
import { unreadableError } from '../storage/records';
import type { RequestInfo } from '../storage/repository';
import { checkDeadline, type StoreRunner } from '../storage/store-runner';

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
  /** The app whose session it is. With no tags, only the session's record can tell. */
  readonly keyTags: readonly string[];
}

/** A `destroy()` of all of a user's sessions. It is kept for those that were not in the index. */
export interface Revocation {
  readonly at: number;
  readonly until: number;
  /** The app that made the call. With no tags, it holds for every app. */
  readonly keyTags: readonly string[];
}

/** What is known of one user's sessions. Apps that share a store and a cookie name share this too. */
export interface Index {
  /** In the order of their logins. An entry may outlast its session. */
  readonly entries: readonly Entry[];
  readonly revocations: readonly Revocation[];
}

/** An index record's `user_data`, parsed. It has no `v`, so that no format takes it for a session. */
interface IndexData {
  index: 1;
  entries: [handle: string, used: number, until: number, ...ids: string[]][];
  /** The key tags of each entry, joined by spaces. Release 1.2 drops them when it writes. */
  tags?: string[];
  revocations?: [at: number, until: number, ...keyTags: string[]][];
  /** The latest of `revocations`. It is all that release 1.2 reads and writes. */
  revoked?: [at: number, until: number];
}

/** What one caller wants to make of an index. */
interface Update {
  change: (index: Index) => Index | Promise<Index>;
  deadline: Deadline;
  request: RequestInfo | undefined;
}

/** The index after a batch of updates, and the error of each update that was left out. */
interface BatchResult {
  index: Index;
  failures: Map<Update, unknown>;
}

/** A TEXT column holds this, and still has room for the revocations. */
const MAX_ENTRY_BYTES = 63_000;
const BYTES = { entry: 45, id: 35, keyTag: 9 };

export class IndexFullError extends SessionError {
  constructor() {
    super(
      'SESSION_STORE_UNAVAILABLE',
      "The index of a user's sessions is full: too many logins are under way, or too many apps with " +
        'a user of that ID share the store. Try again, or give each app its own sess_cookie_name.',
    );
  }
}

/**
 * Keeps each user's `Index` as one record of an ordinary `SessionStore`, changed by compare-and-set.
 * A sound record is never removed, since a parallel login's entry could go with it. It expires instead.
 */
export class IndexStore {
  /** Parallel updates of one index share a write, so that many logins at once take few round trips. */
  readonly #updates = new KeyedBatcher((id, updates: Update[]) =>
    this.runner.run((deadline) => this.#writeBatch(id, updates, deadline)),
  );

  constructor(
    private readonly store: SessionStore,
    private readonly runner: StoreRunner,
    private readonly cookieName: string,
  ) {}

  async read(user: string, deadline: Deadline): Promise<Index> {
    const index = toIndex(await this.store.read([this.#idOf(user)], checkDeadline(deadline)));
    if (index !== 'damaged') return index;
    process.emitWarning(damagedError());
    return replacementForDamaged();
  }

  /**
   * Stores what `change` makes of a user's index, and resolves to the index as it then is. `change` may
   * be called more than once, also with its own result. If it gives its argument back, it writes nothing.
   */
  async update(
    user: string,
    change: Update['change'],
    deadline: Deadline,
    request?: RequestInfo,
  ): Promise<Index> {
    const update = { change, deadline, request };
    const { index, failures } = await this.#updates.add(this.#idOf(user), update);
    if (failures.has(update)) throw failures.get(update);
    return index;
  }

  async #writeBatch(id: string, updates: Update[], deadline: Deadline): Promise<BatchResult> {
    const read = (): Promise<SessionRecord | undefined> =>
      this.store.read([id], checkDeadline(deadline));
    let previous = await read();
    let wasDamaged = false;
    for (;;) {
      let stored = toIndex(previous);
      if (stored === 'damaged' && wasDamaged) {
        // replace() has failed. A store may be unable to compare a text that is no record at all.
        await this.store.remove(id, checkDeadline(deadline));
        previous = undefined;
      } else if (stored === 'damaged') {
        reportDamage(updates);
        wasDamaged = true;
      }
      if (stored === 'damaged' || (wasDamaged && !previous)) stored = replacementForDamaged();

      const result = await applyAll(updates, stored);
      if (result.index === stored && !wasDamaged) return result;
      const { record, ttl } = toRecord(id, result.index);
      if (record.user_data === previous?.user_data) return result;
      if (!previous) {
        previous = await this.#insertAndRead(record, ttl, deadline);
        if (previous.user_data === record.user_data) return result;
      } else if (await this.store.replace(previous, record, ttl, checkDeadline(deadline))) {
        return result;
      } else {
        previous = await read();
      }
    }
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

/** An update that fails, or whose caller has had its 503, is left out, and the others go on. */
async function applyAll(updates: Update[], stored: Index): Promise<BatchResult> {
  const failures = new Map<Update, unknown>();
  let index = stored;
  for (const update of updates) {
    try {
      checkDeadline(update.deadline);
      const changed = await update.change(index);
      if (sizeOf(changed) > Math.max(MAX_ENTRY_BYTES, sizeOf(index))) throw new IndexFullError();
      index = changed;
    } catch (error) {
      failures.set(update, error);
    }
  }
  return { index, failures };
}

function sizeOf({ entries }: Index): number {
  let size = 0;
  for (const { ids, keyTags } of entries)
    size += BYTES.entry + ids.length * BYTES.id + keyTags.length * BYTES.keyTag;
  return size;
}

/** A revocation as of now. A session that it is meant for may come back after as long as any can be idle. */
export function newRevocation(keyTags: readonly string[], longestIdleTime = 0): Revocation {
  const at = unixNow();
  return { at, until: at + Math.max(MAX_LIFETIME, longestIdleTime), keyTags };
}

/** Nobody can tell what a damaged index held, so it counts as one whose sessions have all been ended. */
function replacementForDamaged(): Index {
  return { entries: [], revocations: [newRevocation([])] };
}

function reportDamage(updates: Update[]): void {
  const request = updates.find((update) => update.request)?.request;
  if (request) request.reportError(damagedError());
  else process.emitWarning(damagedError());
}

function damagedError(): SessionError {
  return new SessionError(
    'SESSION_RECORD_UNREADABLE',
    "The index of a user's sessions is damaged, so a new one takes its place. That user's earlier " +
      'sessions end at their next ID change. Check the store for a crash or a full disk.',
  );
}

/** Leaves out whatever has expired. */
function toIndex(record: SessionRecord | undefined): Index | 'damaged' {
  if (!record) return { entries: [], revocations: [] };
  if (/^\{"index":(?!1,)\d+,/.test(record.user_data)) {
    throw unreadableError(record, "is a user's index from a later release");
  }
  try {
    const data = JSON.parse(record.user_data) as IndexData;
    const entries = data.entries.map(([handle, used, until, ...ids], i) => {
      if (typeof ids[0] !== 'string') throw new TypeError('an entry has no ID');
      return { handle, used, until, ids, keyTags: data.tags?.[i]?.match(/\w+/g) ?? [] };
    });
    const stored: IndexData['revocations'] = data.revocations ?? (data.revoked && [data.revoked]);
    const revocations = (stored ?? []).map(([at, until, ...keyTags]) => ({ at, until, keyTags }));
    const now = unixNow();
    return {
      entries: entries.filter(({ until }) => until >= now),
      revocations: revocations.filter(({ until }) => until >= now),
    };
  } catch {
    // The record is not JSON, or is JSON of another shape.
    return 'damaged';
  }
}

function toRecord(
  session_id: string,
  { entries, revocations }: Index,
): { record: SessionRecord; ttl: number } {
  const data: IndexData = {
    index: 1,
    entries: entries.map(({ handle, used, until, ids }) => [handle, used, until, ...ids]),
    tags: entries.map(({ keyTags }) => keyTags.join(' ')),
  };
  const latest = revocations.toSorted((a, b) => a.at - b.at).at(-1);
  if (latest) {
    data.revoked = [latest.at, latest.until];
    data.revocations = revocations.map(({ at, until, keyTags }) => [at, until, ...keyTags]);
  }

  const now = unixNow();
  const neededUntil = Math.max(now, ...[...entries, ...revocations].map(({ until }) => until));
  // Collection spares a record until sess_expiration after this time. So it need never be later
  // than the longest lifetime, and a later one might not fit the column.
  const last_activity = Math.min(neededUntil, now + MAX_LIFETIME + 2 * DAY);
  const user_data = JSON.stringify(data);
  const record = { session_id, ip_address: '0.0.0.0', user_agent: '', last_activity, user_data };
  return { record, ttl: neededUntil + 1 - now };
}
