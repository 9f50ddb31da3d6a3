import { storeError } from '../model/errors';
import type { Deadline, SessionRecord, SessionStore } from '../model/store';
import { describe, difference } from './records';
import { startTimer, stopTimer } from './timers';

/** The seconds that one call may take, which is the default of `sess_store_timeout`. */
const TIMEOUT = 5;
const DEFAULT_TTL = 7200;

/** Something that a store did wrong. The message says what was seen. */
export class StoreFault extends Error {}

/** A call that the store rejected, which some rules allow. */
class Rejection extends StoreFault {}

/** Resolves to whether the store accepted a call that it is free to reject. */
export async function isAccepted(call: Promise<unknown>): Promise<boolean> {
  try {
    await call;
    return true;
  } catch (error) {
    if (error instanceof Rejection) return false;
    throw error;
  }
}

/** Like `Promise.all()`, but it waits for every call, so that none writes after the clean-up. */
export async function together<T extends readonly unknown[] | []>(
  calls: T,
): Promise<{ -readonly [K in keyof T]: Awaited<T[K]> }> {
  await Promise.allSettled(calls);
  return Promise.all(calls);
}

/**
 * The store as the rules use it. Each call has a time limit, the type of each result is checked,
 * and each ID that is written is remembered for the clean-up. The store gets copies of the records,
 * so it cannot change what a rule expects.
 */
export class CheckedStore {
  readonly #writtenIds = new Set<string>();

  constructor(private readonly store: SessionStore) {}

  get canCollect(): boolean {
    return typeof this.store.collect === 'function';
  }

  async ready(): Promise<void> {
    await this.#call('ready', (deadline) => this.store.ready?.(deadline));
  }

  async read(...ids: string[]): Promise<SessionRecord | undefined> {
    const result = await this.#call('read', (deadline) => this.store.read(ids, deadline));
    if (result === undefined) return undefined;
    if (typeof result !== 'object' || result === null || Array.isArray(result)) {
      throw wrongResult('read', result, 'a record or undefined');
    }
    // The copy keeps what was read, even if the store changes its own object later.
    const { session_id, ip_address, user_agent, last_activity, user_data } =
      result as SessionRecord;
    return { session_id, ip_address, user_agent, last_activity, user_data };
  }

  async insert(record: SessionRecord, ttl = DEFAULT_TTL): Promise<void> {
    this.#writtenIds.add(record.session_id);
    await this.#call('insert', (deadline) => this.store.insert({ ...record }, ttl, deadline));
  }

  async replace(previous: SessionRecord, next: SessionRecord, ttl = DEFAULT_TTL): Promise<boolean> {
    this.#writtenIds.add(previous.session_id).add(next.session_id);
    const result = await this.#call('replace', (deadline) =>
      this.store.replace({ ...previous }, { ...next }, ttl, deadline),
    );
    if (typeof result !== 'boolean') throw wrongResult('replace', result, 'true or false');
    return result;
  }

  async remove(id: string): Promise<boolean> {
    const result = await this.#call('remove', (deadline) => this.store.remove(id, deadline));
    if (typeof result !== 'boolean') throw wrongResult('remove', result, 'true or false');
    return result;
  }

  async collect(before: number, limit: number): Promise<number> {
    const result = await this.#call('collect', (deadline) =>
      this.store.collect?.(before, limit, deadline),
    );
    if (typeof result === 'number' && Number.isInteger(result) && result >= 0) return result;
    throw wrongResult('collect', result, 'the number of records that it deleted');
  }

  /** Fails unless the record is stored exactly. `when` opens the message, as in "After insert()". */
  async expectStored(record: SessionRecord, when: string): Promise<void> {
    const found = difference(await this.read(record.session_id), record);
    if (found) throw new StoreFault(`${when}, read() gave ${found}.`);
  }

  /** Fails if there is a record under this record's ID. */
  async expectAbsent({ session_id }: SessionRecord, when: string): Promise<void> {
    const found = difference(await this.read(session_id), undefined);
    if (found) throw new StoreFault(`${when}, read() gave ${found}.`);
  }

  /** Removes every record that was written through this object, and tries all before it fails. */
  async removeOwnRecords(): Promise<void> {
    const ids = [...this.#writtenIds];
    await together(ids.map((id) => this.#call('remove', (end) => this.store.remove(id, end))));
    this.#writtenIds.clear();
  }

  async #call(method: string, call: (deadline: Deadline) => unknown): Promise<unknown> {
    const listeners: (() => void)[] = [];
    const deadline = {
      passed: false,
      onPass: (listener: () => void) => void listeners.push(listener),
    };
    let timer: NodeJS.Timeout | undefined;
    const timeout = new Promise((_, reject) => {
      timer = startTimer(() => {
        deadline.passed = true;
        reject(new StoreFault(`${method}() did not answer within ${TIMEOUT} seconds.`));
        for (const listener of listeners) listener();
      }, TIMEOUT * 1000);
    });
    try {
      return await Promise.race([call(deadline), timeout]);
    } catch (error) {
      if (error instanceof StoreFault) throw error;
      // A client's own error may hold a password, so only its safe words are passed on.
      throw new Rejection(`${method}() rejected. ${storeError(error).message}`);
    } finally {
      stopTimer(timer);
    }
  }
}

function wrongResult(method: string, result: unknown, expected: string): StoreFault {
  return new StoreFault(`${method}() resolved to ${describe(result)}, not ${expected}.`);
}
