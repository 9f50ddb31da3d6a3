import fs from 'node:fs';
import type { Settings } from '../../lib/config/settings';
import { recordFromText, recordToText } from '../../lib/formats/native/record-text';
import { readLimit } from '../../lib/model/store';
import type { Deadline, InsertHints, SessionRecord, SessionStore } from '../../lib/model/store';
import { nextTurn } from '../../lib/storage/event-loop';
import { createFile, failedWith, ifPresent, readAll, writeAll } from './file-calls';
import { Folder } from './folder';
import { WriteIntents } from './write-intents';

/*
 * One file for each session, in the native format. Unless the disk is full, a file is only ever
 * replaced whole, by the compare-and-set in write-intents.ts. So readers need no lock.
 *
 * A file's first line is the session's current ID, or the word "ended". That lets one write decide
 * an ID change or a logout:
 * 1. Replace the file with one whose first line is the new ID, or "ended".
 * 2. Rename the file to that ID, or delete it.
 *
 * What must stay true: a file whose first line is not its own ID is never served under that ID.
 * Whoever reads such a file takes step 2, so a process may die between the two steps.
 */

const ID_PATTERN = /^[\da-f]{32}$/;
const ENDED = 'ended';
const DISK_FULL = ['ENOSPC', 'EDQUOT'];

export class FilesStore implements SessionStore {
  readonly #folder: Folder;
  readonly #intents: WriteIntents;
  /** The start of each file's name. It ends in a dot, which the names of PHP's files lack. */
  readonly #prefix: string;
  readonly #readLimit: number;

  constructor(settings: Settings) {
    this.#folder = new Folder(settings);
    this.#prefix = `${settings.cookieName}.`;
    // Processes of every release must agree on this name, to see each other's intents.
    this.#intents = new WriteIntents(this.#folder, `.${this.#prefix}claims`);
    this.#readLimit = readLimit(settings.sess_max_size) + 1024;
  }

  read(ids: readonly string[]): Promise<SessionRecord | undefined> {
    for (const id of ids) {
      // Failing to open a file costs ten times as much as asking first.
      if (ids.length > 1 && !this.#exists(id)) continue;
      const record = this.#read(id);
      if (record) return Promise.resolve(record);
    }
    return Promise.resolve(undefined);
  }

  async insert(
    record: SessionRecord,
    _ttl: number,
    deadline: Deadline,
    hints?: InsertHints,
  ): Promise<void> {
    const id = record.session_id;
    // Writing in place is quicker, and safe when no other request can see the file half written.
    if (hints?.isIdRandom) {
      try {
        createFile(this.#pathOf(id), textOf(record), record.last_activity);
        return;
      } catch {
        // The write below meets the same failure, and throws an error with advice.
      }
    }
    const isIdFree = (): boolean => !this.#exists(id) || !this.#read(id);
    await this.#writeIf(id, record, isIdFree, deadline);
  }

  async replace(
    previous: SessionRecord,
    next: SessionRecord,
    _ttl: number,
    deadline: Deadline,
  ): Promise<boolean> {
    const id = previous.session_id;
    const isUnchanged = (): boolean => {
      const current = this.#read(id);
      return (
        current?.user_data === previous.user_data &&
        current.last_activity === previous.last_activity
      );
    };
    try {
      return await this.#writeIf(id, next, isUnchanged, deadline);
    } catch (error) {
      // A logout that only unsets an item must work on a full disk too.
      const needsRoom = textOf(next).length > textOf(previous).length;
      if (needsRoom || !failedWith(error, ...DISK_FULL)) throw error;
      return isUnchanged() && this.#overwrite(previous, next);
    }
  }

  async remove(id: string, deadline: Deadline): Promise<boolean> {
    const isStored = (): boolean => this.#read(id) !== undefined;
    try {
      return await this.#writeIf(id, ENDED, isStored, deadline);
    } catch (error) {
      // A full disk has no room for our intent. It has none for another writer's either, so
      // nobody can bring the file back.
      if (!failedWith(error, ...DISK_FULL)) throw error;
      return this.#folder.unlink(this.#prefix + id);
    }
  }

  ready(): Promise<void> {
    if (!this.#folder.isListable()) this.#folder.warnOfNoCollection();
    return Promise.resolve();
  }

  /** The library prefers `collectInSteps()`. This serves a wrapper that does not pass that one on. */
  async collect(before: number, limit: number, deadline: Deadline): Promise<number> {
    let total = 0;
    for await (const count of this.collectInSteps(before, limit)) {
      total += count;
      if (deadline.passed) break;
      await nextTurn();
    }
    return total;
  }

  async *collectInSteps(before: number, limit = Infinity): AsyncGenerator<number> {
    const isSessionFile = (name: string): boolean =>
      name.startsWith(this.#prefix) && ID_PATTERN.test(name.slice(this.#prefix.length));
    const remove = (name: string): boolean => this.#folder.unlink(name);
    yield* this.#folder.collect({ before, isSessionFile, remove, limit });
    this.#intents.clear();
  }

  #pathOf(id: string): string {
    return this.#folder.pathOf(this.#prefix + id);
  }

  #exists(id: string): boolean {
    return fs.existsSync(this.#pathOf(id));
  }

  #read(id: string): SessionRecord | undefined {
    if (!ID_PATTERN.test(id)) return undefined;
    const text = this.#folder.withFile(this.#prefix + id, fs.constants.O_RDONLY, (fd) =>
      readAll(fd, this.#readLimit),
    );
    if (text === undefined) return undefined;
    const firstLine = text.slice(0, text.indexOf('\n'));
    if (firstLine === id) return recordFromText(id, text.slice(id.length + 1));
    // A damaged file gives an empty record, which the repository reports as unreadable.
    const isDamaged = firstLine !== ENDED && !ID_PATTERN.test(firstLine);
    if (isDamaged) return recordFromText(id, '');
    this.#renameOrDelete(id, firstLine);
    return undefined;
  }

  /** Replaces the file of `id` if `isExpected()` holds, and says whether it did. */
  async #writeIf(
    id: string,
    next: SessionRecord | typeof ENDED,
    isExpected: () => boolean,
    deadline: Deadline,
  ): Promise<boolean> {
    const write = {
      sessionId: id,
      fileName: this.#prefix + id,
      text: next === ENDED ? `${ENDED}\n` : textOf(next),
      modified: next === ENDED ? 0 : next.last_activity,
    };
    const isWritten = await this.#intents.writeIf(write, isExpected, deadline);
    const firstLine = next === ENDED ? ENDED : next.session_id;
    if (isWritten && firstLine !== id) this.#renameOrDelete(id, firstLine);
    return isWritten;
  }

  /**
   * Writes into the old file, for a disk that has no room for an intent. Nothing then keeps out another
   * process that does the same at this very moment. Says whether the file was there.
   */
  #overwrite(previous: SessionRecord, next: SessionRecord): boolean {
    const id = previous.session_id;
    const text = textOf(next);
    const isWritten = this.#folder.withFile(this.#prefix + id, fs.constants.O_WRONLY, (fd) => {
      // JSON may end in spaces, so the file is a whole session even before it is cut to length.
      writeAll(fd, text.padEnd(textOf(previous).length), 0);
      fs.ftruncateSync(fd, text.length);
      fs.futimesSync(fd, next.last_activity, next.last_activity);
      return true;
    });
    if (isWritten && next.session_id !== id) this.#renameOrDelete(id, next.session_id);
    return isWritten === true;
  }

  /** Step 2 of an ID change or a logout. Another process may have taken it already. */
  #renameOrDelete(id: string, firstLine: string): void {
    if (firstLine === ENDED) this.#folder.unlink(this.#prefix + id);
    else ifPresent(() => fs.renameSync(this.#pathOf(id), this.#pathOf(firstLine)));
  }
}

function textOf(record: SessionRecord): string {
  return `${record.session_id}\n${recordToText(record)}`;
}
