import type { Settings } from '../config/settings';
import type { Format } from '../formats/format';
import { toPrintableAscii } from '../formats/native/format';
import { SessionError, withCommas } from '../model/errors';
import { recordTtl } from '../model/expiry';
import type { IdChain, LaterId } from '../model/ids';
import { largestItems, LEASE_SIZE } from '../model/state';
import type { BuiltIns, RejectionReason, SessionState } from '../model/state';
import type { Deadline, SessionRecord, SessionStore } from '../model/store';
import { maxRotations } from './grace';
import type { ChangeSet, StoredSession } from './repository';
import { checkDeadline } from './store-runner';

// One session's record in a `SessionStore`: what it holds, how it is found, and how it is written.
// store-repository.ts decides when to do which.

/** Turns the records of a `SessionStore` into sessions and back, within `sess_max_size`. */
export class RecordCodec {
  constructor(
    private readonly format: Format,
    private readonly settings: Settings,
  ) {}

  /**
   * The session in a record. Throws if the format cannot read it. The address and agent come from
   * `cookie`, because a column may not hold their exact bytes.
   */
  decode(record: SessionRecord, cookie: BuiltIns): StoredSession {
    const state = this.format.readRecord(record);
    if (!state) {
      const check =
        'Check sess_format, sess_accept_formats, and the charset of the database setting';
      throw unreadableError(record, `is damaged or in another format. ${check}`);
    }
    const { session_id, last_activity } = state.builtIns;
    const { ip_address, user_agent } = cookie;
    const builtIns = { session_id, ip_address, user_agent, last_activity };
    return {
      builtIns,
      contents: state.contents,
      needsRewrite: state.needsRewrite === true,
      record,
    };
  }

  /** The record for a session. Throws if it is over `sess_max_size`. */
  encode(state: SessionState): SessionRecord {
    const record = this.encodeAnySize(state);
    if (this.#fits(record, state)) return record;
    throw tooLargeError(record, state, this.settings);
  }

  /** In a record that would be too large, the library's optional fields give way to the items. */
  encodeAnySize(state: SessionState): SessionRecord {
    const record = this.format.writeRecord(state);
    if (this.#fits(record, state)) return record;
    const noNotes = {
      grace: [],
      listing: undefined,
      rotatedAt: undefined,
      refreshedAt: undefined,
      pinnedUntil: undefined,
      flashTokens: undefined,
    };
    return this.format.writeRecord({ ...state, contents: { ...state.contents, ...noNotes } });
  }

  #fits({ user_data }: SessionRecord, { contents }: SessionState): boolean {
    return user_data.length <= this.settings.sess_max_size + (contents.lease ? LEASE_SIZE : 0);
  }

  /**
   * Which of the cookie's claims about its client the record contradicts, if any. CodeIgniter 2.1's
   * encrypted cookie is not signed, so the cookie alone cannot be trusted.
   */
  mismatch(record: SessionRecord, cookie: BuiltIns): RejectionReason | undefined {
    const { sess_match_ip, sess_match_useragent } = this.settings;
    if (sess_match_ip && record.ip_address !== cookie.ip_address) return 'ip_address';
    if (!sess_match_useragent || record.user_agent === cookie.user_agent) return undefined;
    return asStored(record.user_agent) === asStored(cookie.user_agent) ? undefined : 'user_agent';
  }
}

/** An agent as every column can hold it. PHP 5 stores a missing agent as 0. */
function asStored(agent: string): string {
  return toPrintableAscii(agent).trim() || '0';
}

// So a search finds a session after at most 4,096 ID changes, or 68 while there are two keys.
const IDS_PER_READ = 64;
const MAX_READS_PER_SEARCH = 64;

export interface FoundRecord {
  record: SessionRecord;
  /** How many times the record has rotated since it had the ID that was asked for. */
  distance: number;
}

/**
 * Finds a record whose ID may have rotated. A rotation leaves nothing under the old ID, so the
 * finder computes the IDs that would follow it, and asks the store for those, oldest first.
 *
 * What must stay true: the search goes the way that rotations go. A record that rotates between two
 * reads is then still ahead of the search.
 */
export class RecordFinder {
  constructor(
    private readonly store: SessionStore,
    private readonly ids: IdChain,
    private readonly settings: Settings,
  ) {}

  /** Looks under `id`, and then under the IDs that it can have rotated to within `seconds`. */
  async find(id: string, seconds: number, deadline: Deadline): Promise<FoundRecord | undefined> {
    const record = await this.store.read([id], checkDeadline(deadline));
    if (record) return { record, distance: 0 };

    const laterIds = this.ids.laterIds(id, maxRotations(seconds, this.settings));
    for (let reads = 0; reads < MAX_READS_PER_SEARCH; reads++) {
      const candidates = take(laterIds, IDS_PER_READ);
      if (candidates.length === 0) break;
      const found = await this.#readAny(candidates, deadline);
      if (found) return found;
    }
    return undefined;
  }

  /** Like `find()`, but it looks no further than one read can. */
  findInOneRead(id: string, seconds: number, deadline: Deadline): Promise<FoundRecord | undefined> {
    const laterIds = this.ids.laterIds(id, maxRotations(seconds, this.settings));
    return this.#readAny([{ id, distance: 0 }, ...take(laterIds, IDS_PER_READ - 1)], deadline);
  }

  async #readAny(candidates: LaterId[], deadline: Deadline): Promise<FoundRecord | undefined> {
    const ids = candidates.map(({ id }) => id);
    const record = await this.store.read(ids, checkDeadline(deadline));
    if (!record) return undefined;
    const match = candidates.find(({ id }) => id === record.session_id);
    return { record, distance: match?.distance ?? Infinity };
  }
}

/** The next `count` values, or all that are left. The iterator can be used again afterwards. */
function take<T>(iterator: Iterator<T>, count: number): T[] {
  const values: T[] = [];
  while (values.length < count) {
    const next = iterator.next();
    if (next.done) break;
    values.push(next.value);
  }
  return values;
}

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

/*
 * A session that was ended from outside, as by `sessions.destroy()`, leaves a tombstone in place of
 * its record. That tells the session's next request why it was signed out. A tombstone holds no
 * items, no format reads it as a session, and it expires when the session would have.
 */

const REASONS = ['revoked', 'max_per_user'] as const;
const PREFIX = '{"ended":';

export type EndReason = (typeof REASONS)[number];

export function tombstoneFor(record: SessionRecord, reason: EndReason): SessionRecord {
  return { ...record, user_data: `${PREFIX}"${reason}"}` };
}

/** Why a session was ended, if its record is a tombstone. */
export function endReasonOf({ user_data }: SessionRecord): EndReason | undefined {
  if (!user_data.startsWith(PREFIX)) return undefined;
  return REASONS.find((reason) => user_data.includes(reason)) ?? 'revoked';
}

/** `problem` is the end of a sentence that starts with "The record". */
export function unreadableError({ session_id }: SessionRecord, problem: string): SessionError {
  return new SessionError(
    'SESSION_RECORD_UNREADABLE',
    `The record of session ${session_id.slice(0, 8)}… ${problem}. It was left as it is.`,
  );
}

export function tooLargeError(
  { user_data }: SessionRecord,
  { contents }: SessionState,
  { sess_max_size }: Settings,
): SessionError {
  return new SessionError(
    'SESSION_RECORD_TOO_LARGE',
    `The session would take ${withCommas(user_data.length)} bytes, and sess_max_size is ` +
      `${withCommas(sess_max_size)}. ${largestItems(contents)} Store less, or raise ` +
      'sess_max_size (on MySQL, widen the column first).',
  );
}

/** A parallel request may store a record again just after its deletion, but not this many times. */
export const MAX_DELETE_TRIES = 3;

export function undeletedError(): SessionError {
  return new SessionError(
    'SESSION_STORE_UNAVAILABLE',
    'The session store did not delete a session, so its user is still signed in. Check that no ' +
      'policy, rule or trigger keeps this app from deleting records.',
  );
}
