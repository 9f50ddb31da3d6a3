import { LAST_REGENERATE_KEY } from '../formats/ci3/format';
import type { Change } from '../model/changes';
import { unavailableError } from '../model/errors';
import { randomHex, SHARD_DIGITS } from '../model/ids';
import type { BuiltIns, SessionState } from '../model/state';
import { peek } from '../model/values';
import type {
  FoundSession,
  LoadedSession,
  Repository,
  RequestInfo,
  ServerRepository,
  StoredSession,
} from '../storage/repository';
import { derivedId, ifItFits, insertIfAbsent, movedId, movedState } from './convert';
import { userIndexOf } from './move';

/*
 * Transfers a session's record to another store, with no lock, while other requests read it, write it,
 * end it, or transfer it too. Any process may die between two steps.
 *
 * 1. A placeholder goes under the new ID. It holds the items under other keys, which proves that
 *    the new store has room for them.
 * 2. The old record is renamed to its "frozen" ID, if it is still exactly as it was read. This one
 *    atomic step decides the transfer. No cookie names that ID, so the record cannot change again.
 * 3. Whoever sees the placeholder, and after that the frozen record, fills the one from the other.
 * 4. The frozen record is deleted. Only then does anyone use the new one.
 *
 * What must stay true:
 * - A write or a logout either comes before step 2, and makes it fail, or finds the old record
 *   gone. It then finishes steps 3 and 4 itself, and goes to the new record.
 * - A request that was held up can put a placeholder back after a logout, but never the session,
 *   since there is no frozen record to fill it from.
 */

/** The item that makes a record a placeholder. Its value tells one placeholder from another. */
const PLACEHOLDER = '__ci_moving';
const TOKEN_DIGITS = 16;
/** Steps 3 and 4 take three rounds at most, unless the store loses what it is given. */
const MAX_ROUNDS = 10;

/** 'changed' means that another request came first, and that the old record should be read again. */
export type TransferOutcome = 'moved' | 'changed' | 'stays';

/** The transfer of the record that has the ID in `builtIns`. */
export class Transfer {
  readonly #newId: string;
  readonly #frozenId: string;

  constructor(
    private readonly builtIns: BuiltIns,
    private readonly from: ServerRepository,
    private readonly to: ServerRepository,
  ) {
    this.#newId = movedId(builtIns.session_id, from, to);
    this.#frozenId = frozenId(builtIns.session_id, from, to);
  }

  /** All four steps. A failure of the new store in step 1 is reported, and the session stays. */
  async run(old: StoredSession, request: RequestInfo): Promise<TransferOutcome> {
    const token = randomHex(TOKEN_DIGITS);
    const trial = ifItFits(this.to, () => asPlaceholder(this.#target(old), token));
    if (!trial) return 'stays';
    try {
      const copy = await this.#reserve(trial.builtIns, token);
      if (copy && isPlaceholder(copy)) await this.#overwrite(copy, trial, 'as a placeholder');
    } catch (error) {
      request.reportError(error);
      return 'stays';
    }
    const isFrozen = await this.from.rename(old.record, this.#frozenId);
    await this.finish();
    return isFrozen ? 'moved' : 'changed';
  }

  /** Steps 3 and 4, if any request has taken step 2. Removes a placeholder that nobody will fill. */
  async finish(): Promise<void> {
    for (let round = 0; round < MAX_ROUNDS; round++) {
      // The order of these reads matters: see the top of this file.
      const copy = await this.#findCopy();
      const isUnfilled = copy !== undefined && isPlaceholder(copy);
      if (isUnfilled && (await this.#findInOldStore(this.builtIns.session_id))) return;
      const frozen = await this.#findInOldStore(this.#frozenId);

      if (!frozen) {
        // `destroy()` may have ended the frozen record just before another request copied it.
        const isEnded = copy && (await userIndexOf(this.from)?.hasTombstoneAt(this.#frozenId));
        if (isEnded) await this.to.remove(copy.record);
        else if (isUnfilled) await this.#removePlaceholder();
        return;
      }
      const isFilled = copy ? !isUnfilled : await userIndexOf(this.to)?.hasTombstoneAt(this.#newId);
      if (isFilled) {
        await this.from.remove(frozen.record);
        return;
      }
      const target = this.#target(frozen);
      if (copy) await this.#overwrite(copy, target, 'as the session');
      else await this.#reserve(target.builtIns, randomHex(TOKEN_DIGITS));
    }
    throw unavailableError('does not keep a session that is moved to it');
  }

  #target({ builtIns, contents }: SessionState): SessionState {
    const { ip_address, user_agent } = this.builtIns;
    const old = { builtIns: { ...builtIns, ip_address, user_agent }, contents };
    return movedState(old, this.#newId, this.from, this.to);
  }

  /** Puts an empty placeholder under the new ID unless something is there, and gives what is. */
  async #reserve(builtIns: BuiltIns, token: string): Promise<LoadedSession | undefined> {
    const contents = this.to.format.newContents();
    contents.items.set(PLACEHOLDER, token);
    return (await insertIfAbsent({ builtIns, contents }, this.to)).found?.session;
  }

  /** Does nothing if the record is no longer that same placeholder. */
  async #overwrite(
    placeholder: LoadedSession,
    { contents: source }: SessionState,
    how: 'as a placeholder' | 'as the session',
  ): Promise<void> {
    const token = tokenOf(placeholder)!;
    const keepsRegenerationTime = this.to.settings.sharesPhpSessions;
    const overwrite: Change = (contents) => {
      if (tokenOf({ contents }) !== token) return;
      const items = new Map(source.items);
      if (keepsRegenerationTime)
        items.set(LAST_REGENERATE_KEY, contents.items.get(LAST_REGENERATE_KEY)!);
      if (how === 'as a placeholder') items.set(PLACEHOLDER, token);
      Object.assign(contents, source, { items });
    };
    // As a write, it waits for PHP's lock.
    const changeSet = {
      changes: [overwrite],
      newId: undefined,
      hasRouteChanges: true,
      isCopyInSync: false,
      isMove: true,
    };
    await this.to.save(placeholder, changeSet);
  }

  /** It may have been filled since it was last read, so it is read again. */
  async #removePlaceholder(): Promise<void> {
    const copy = await this.#findCopy();
    if (copy && isPlaceholder(copy)) await this.to.remove(copy.record);
  }

  async #findCopy(): Promise<StoredSession | undefined> {
    return (await this.to.find({ ...this.builtIns, session_id: this.#newId }, 0))?.session;
  }

  async #findInOldStore(session_id: string): Promise<StoredSession | undefined> {
    const found = await this.from.find({ ...this.builtIns, session_id }, 0);
    return found?.distance === 0 ? found.session : undefined;
  }
}

/** Looks for what the record `old` became in `to`, and finishes its transfer if that is half done. */
export async function findTransferred(
  old: BuiltIns,
  from: ServerRepository,
  to: ServerRepository,
  { seconds, isReadOnly }: { seconds: number; isReadOnly?: boolean },
): Promise<FoundSession | undefined> {
  const moved = { ...old, session_id: movedId(old.session_id, from, to) };
  let found = await to.find(moved, seconds);
  // A record that has rotated has been used, so its transfer is complete.
  if (found?.distance === 0 && !isReadOnly) {
    await new Transfer(old, from, to).finish();
    found = await to.find(moved, seconds);
  }
  return found && !isPlaceholder(found.session) ? found : undefined;
}

function isPlaceholder(state: SessionState): boolean {
  return tokenOf(state) !== undefined;
}

function tokenOf({ contents }: Pick<SessionState, 'contents'>): string | undefined {
  const token = peek(contents.items.get(PLACEHOLDER));
  return typeof token === 'string' && /^[\da-f]{16}$/.test(token) ? token : undefined;
}

/** In PHP's formats an ID alone opens a record, so the items of a placeholder must not sign anyone in. */
function asPlaceholder({ builtIns, contents }: SessionState, token: string): SessionState {
  const items = new Map([...contents.items].map(([key, value]) => [`~${key}`, value]));
  return {
    builtIns,
    contents: { ...contents, listing: undefined, items: items.set(PLACEHOLDER, token) },
  };
}

/** The ID under which the old store keeps a record for the last steps of its transfer. */
function frozenId(oldId: string, from: Repository, to: Repository): string {
  // Processes of every release must agree on this label.
  const id = derivedId(`departed ${oldId}`, from.format.newId().length, from, to);
  return oldId.slice(0, SHARD_DIGITS) + id.slice(SHARD_DIGITS);
}
