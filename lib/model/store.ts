/**
 * A row of CodeIgniter's table. As a rule it holds one session. With `sess_user_key` it may instead
 * list a user's sessions, or say why one has ended. A store gives back exactly what it got.
 * Only in version 2's formats may the agent have characters that a column replaces with `?`.
 */
export interface SessionRecord {
  /** The key. All the IDs of one session start with the same three hex digits, to shard by. */
  readonly session_id: string;
  /** It is the same in every version of a record, so `replace()` need not write it. */
  readonly ip_address: string;
  /** It is the same in every version of a record, so `replace()` need not write it. */
  readonly user_agent: string;
  /** The Unix time by which `collect()` tells whether the record has expired. */
  readonly last_activity: number;
  /** One character for each byte. In the native format it is ASCII, as the other fields are. */
  readonly user_data: string;
}

/** The end of the time that `sess_store_timeout` allows. The library enforces it for every store. */
export interface Deadline {
  /** Once true, the request has had its 503, and a write should no longer be started. */
  readonly passed: boolean;
  /** Lets a store drop a connection that is still waiting at that time. */
  onPass(listener: () => void): void;
}

/** What the library knows about an insert, for a store that can save time by it. */
export interface InsertHints {
  /** The ID was just drawn at random, so no other request can read or write it during the insert. */
  readonly isIdRandom: boolean;
}

/**
 * What a server-side driver implements. The library relies on nothing but what is said here, and
 * `checkStore()` from 'koa-ci-session/testing' tests it. A rejection becomes a 503, or an `error`
 * event where the request can do without the call, as it can without a renewal.
 */
export interface SessionStore {
  /**
   * The record under one of these IDs, if any. Look at them all at once, or in the order given.
   * Another request may move the record to a later ID meanwhile, and any other order could miss it.
   */
  read(ids: readonly string[], deadline: Deadline): Promise<SessionRecord | undefined>;

  /**
   * Stores a new record, for at least `ttl` seconds. If its ID is taken, leave the stored record as
   * it is, and either resolve or reject. A store may ignore `hints`.
   */
  insert(
    record: SessionRecord,
    ttl: number,
    deadline: Deadline,
    hints?: InsertHints,
  ): Promise<void>;

  /**
   * In one atomic step: if the record under `previous.session_id` still has exactly
   * `previous.user_data`, puts `next` in its place, under `next.session_id`, and resolves to true.
   * Otherwise it changes nothing, and resolves to false. A store may compare the other fields too,
   * and may resolve to false when `next` is the same as what is stored.
   */
  replace(
    previous: SessionRecord,
    next: SessionRecord,
    ttl: number,
    deadline: Deadline,
  ): Promise<boolean>;

  /** Deletes a record, and resolves to whether there was one. */
  remove(id: string, deadline: Deadline): Promise<boolean>;

  /**
   * For a store with no expiry of its own: deletes up to `limit` records whose `last_activity` is
   * below `before`, and resolves to how many. The library calls it again until that is 0. Check and
   * delete each record in one step, or one that has just been renewed may be lost.
   */
  collect?(before: number, limit: number, deadline: Deadline): Promise<number>;

  /**
   * Used in place of `collect()`, by a store that must look at every record to find the expired
   * ones. Each step does a few milliseconds of that work, and yields how many records it deleted.
   * The library pauses between the steps, and puts no time limit on the whole.
   */
  collectInSteps?(before: number): AsyncIterable<number>;

  /** Rejects unless the store is fit for use. Without it, `ready()` tries a read. */
  ready?(deadline: Deadline): Promise<void>;

  /** Closes what the store opened. */
  close?(deadline: Deadline): Promise<void>;

  /** For a database shared with PHP: the character set of PHP's connection, where one is named. */
  readonly connectionCharset?: string;

  /** Whether `user_data` cannot have a NUL. Only the formats of CodeIgniter 2 would put one there. */
  readonly refusesNul?: boolean;
}

/** The most bytes of a record that are parsed. PHP knows nothing of `sess_max_size`. */
export function readLimit(maxSize: number): number {
  return Math.max(maxSize, 2 ** 20);
}
