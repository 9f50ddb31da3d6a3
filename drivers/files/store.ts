import fs from 'node:fs';
import type { Settings } from '../../lib/config/settings';
import { recordFromText, recordToText } from '../../lib/formats/native/record-text';
import { readLimit } from '../../lib/model/php-store';
import type { Deadline, InsertHints, SessionRecord, SessionStore } from '../../lib/model/store';
import { nextTurn } from '../../lib/storage/event-loop';
import { Claims } from './claims';
import { createFile, Folder, ifPresent, readAll } from './folder';

const ID = /^[\da-f]{32}$/;
const ENDED = 'ended';

/**
 * One file for each session, which is only ever replaced whole. Its first line says where it
 * belongs: under its own ID, under a new one, or nowhere. An ID change or a logout is decided by
 * writing that line, and whoever reads it next finishes the job.
 */
export class FilesStore implements SessionStore {
  readonly #folder: Folder;
  readonly #claims: Claims;
  /** The dot keeps these names apart from PHP's. */
  readonly #prefix: string;
  readonly #limit: number;

  constructor(settings: Settings) {
    this.#folder = new Folder(settings);
    this.#prefix = `${settings.cookieName}.`;
    this.#claims = new Claims(this.#folder, `.${this.#prefix}claims`);
    this.#limit = readLimit(settings.sess_max_size) + 1024;
  }

  read(ids: readonly string[]): Promise<SessionRecord | undefined> {
    for (const id of ids) {
      // Failing to open a file costs ten times as much as asking first.
      const record = ids.length === 1 || this.#exists(id) ? this.#read(id) : undefined;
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
        createFile(this.#folder.pathOf(this.#prefix + id), textOf(record), record.last_activity);
        return;
      } catch {
        // The slower way below explains the failure.
      }
    }
    await this.#put(id, record, () => !this.#exists(id) || !this.#read(id), deadline);
  }

  replace(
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
    return this.#put(id, next, isUnchanged, deadline);
  }

  async remove(id: string, deadline: Deadline): Promise<boolean> {
    try {
      return await this.#put(id, undefined, () => this.#read(id) !== undefined, deadline);
    } catch (error) {
      // A full disk has no room for the claim. It has none for a rival's either.
      if (!/^(ENOSPC|EDQUOT)$/.test((error as NodeJS.ErrnoException).code ?? '')) throw error;
      return this.#folder.unlink(this.#prefix + id);
    }
  }

  ready(): Promise<void> {
    return Promise.resolve(this.#folder.check());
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
    const isOurs = (name: string): boolean =>
      name.startsWith(this.#prefix) && ID.test(name.slice(this.#prefix.length));
    yield* this.#folder.sweep(before, isOurs, (name) => this.#folder.unlink(name), limit);
    this.#claims.clear();
  }

  #exists(id: string): boolean {
    return fs.existsSync(this.#folder.pathOf(this.#prefix + id));
  }

  #read(id: string): SessionRecord | undefined {
    if (!ID.test(id)) return undefined;
    const text = this.#folder.withFile(this.#prefix + id, fs.constants.O_RDONLY, (fd) =>
      readAll(fd, this.#limit),
    );
    if (text === undefined) return undefined;
    const place = text.slice(0, text.indexOf('\n'));
    if (place === id) return recordFromText(id, text.slice(id.length + 1));
    if (place !== ENDED && !ID.test(place)) return recordFromText(id, '');
    this.#settle(id, place);
    return undefined;
  }

  async #put(
    id: string,
    next: SessionRecord | undefined,
    isExpected: () => boolean,
    deadline: Deadline,
  ): Promise<boolean> {
    const place = next?.session_id ?? ENDED;
    const text = next ? textOf(next) : `${ENDED}\n`;
    const file = { id, name: this.#prefix + id, text, time: next?.last_activity ?? 0 };
    const isDone = await this.#claims.replace(file, isExpected, deadline);
    if (isDone && place !== id) this.#settle(id, place);
    return isDone;
  }

  #settle(id: string, place: string): void {
    const pathOf = (id: string): string => this.#folder.pathOf(this.#prefix + id);
    if (place === ENDED) this.#folder.unlink(this.#prefix + id);
    else ifPresent(() => fs.renameSync(pathOf(id), pathOf(place)));
  }
}

function textOf(record: SessionRecord): string {
  return `${record.session_id}\n${recordToText(record)}`;
}
