import fs from 'node:fs';
import { sep } from 'node:path';
import { randomHex } from '../../lib/model/ids';
import type { Deadline } from '../../lib/model/store';
import { nextTurn, pause } from '../../lib/storage/event-loop';
import { checkDeadline } from '../../lib/storage/store-runner';
import { createFile, failedWith, ifPresent, wasPresent } from './file-calls';
import type { Folder } from './folder';
import { replaceFile } from './replace-file';

/*
 * Compare-and-set on a file, among several processes, with no flock. A write intent is a temporary
 * file with the new text. It is named after the session's ID, and lies in a subfolder.
 *
 * 1. Create an intent.
 * 2. List the subfolder. If it has another intent for this ID, delete ours, pause and start again.
 * 3. Check that the session's file is as the caller expects.
 * 4. Rename the intent over the session's file.
 *
 * What must stay true:
 * - Of two writers of one session, at least one sees the other's intent in step 2.
 * - Anyone may delete an intent at any time. Its writer's rename then fails, and it starts again.
 *   So a killed process blocks nobody for long, and a slow one overwrites nothing.
 */

/** Milliseconds after which another process's intent counts as abandoned, and is deleted. */
const ABANDONED_AFTER = 250;

/** The new version of a session's file. */
interface FileWrite {
  sessionId: string;
  fileName: string;
  text: string;
  /** The modification time to give the file. */
  modified: number;
}

export class WriteIntents {
  readonly #path: string;
  /** True from a use of the subfolder until its removal, in the next turn of the event loop. */
  #isRemovalScheduled = false;

  constructor(
    private readonly folder: Folder,
    private readonly subfolderName: string,
  ) {
    this.#path = folder.pathOf(subfolderName);
  }

  /** Steps 1 to 4, with `isExpected()` as step 3. Resolves to whether the file was written. */
  async writeIf(write: FileWrite, isExpected: () => boolean, deadline: Deadline): Promise<boolean> {
    const firstSeen = new Map<string, number>();
    for (;;) {
      const outcome = this.#attempt(write, isExpected, firstSeen);
      if (outcome !== 'contended') return outcome === 'written';
      await pause(Math.random() * 3);
      checkDeadline(deadline);
    }
  }

  /** Deletes every intent, so that those of killed processes do not pile up. */
  clear(): void {
    for (const intent of this.#list() ?? []) this.#delete(intent);
    this.#scheduleRemoval();
  }

  /** Steps 1 to 4. `firstSeen` has the time at which this writer first saw each other intent. */
  #attempt(
    write: FileWrite,
    isExpected: () => boolean,
    firstSeen: Map<string, number>,
  ): 'written' | 'unmatched' | 'contended' {
    const intent = `${write.sessionId}.${randomHex(12)}`;
    const path = this.#path + sep + intent;
    let isRenamed = false;
    try {
      this.#create(path, write);
      const all = this.#list();
      if (!all) return 'contended';
      const others = all.filter((name) => name.startsWith(write.sessionId) && name !== intent);
      if (others.length > 0) {
        this.#deleteAbandoned(others, firstSeen);
        return 'contended';
      }
      if (!isExpected()) return 'unmatched';
      isRenamed = wasPresent(() => replaceFile(path, this.folder.pathOf(write.fileName)));
      return isRenamed ? 'written' : 'contended';
    } catch (error) {
      throw this.folder.withAdvice(error, this.subfolderName);
    } finally {
      if (!isRenamed && fs.existsSync(path)) this.#delete(intent);
      this.#scheduleRemoval();
    }
  }

  #create(path: string, { text, modified }: FileWrite): void {
    if (!this.#isRemovalScheduled) this.#makeSubfolder();
    // Another process may remove the subfolder whenever it is empty.
    while (!wasPresent(() => createFile(path, text, modified))) this.#makeSubfolder();
  }

  /** The names of all intents. Undefined if the subfolder is not there. */
  #list(): string[] | undefined {
    return ifPresent(() => fs.readdirSync(this.#path));
  }

  #deleteAbandoned(intents: string[], firstSeen: Map<string, number>): void {
    for (const intent of intents) {
      const since = firstSeen.get(intent);
      if (since === undefined) firstSeen.set(intent, performance.now());
      else if (performance.now() - since > ABANDONED_AFTER) this.#delete(intent);
    }
  }

  #delete(intent: string): void {
    ifPresent(() => fs.unlinkSync(this.#path + sep + intent));
  }

  #makeSubfolder(): void {
    try {
      fs.mkdirSync(this.#path, 0o700);
    } catch (error) {
      if (!failedWith(error, 'EEXIST')) throw error;
      const existing = ifPresent(() => fs.lstatSync(this.#path));
      if (existing && !existing.isDirectory()) throw error;
    }
    this.#scheduleRemoval();
  }

  /** The subfolder exists only while writes are under way. */
  #scheduleRemoval(): void {
    if (this.#isRemovalScheduled) return;
    this.#isRemovalScheduled = true;
    void nextTurn().then(() => {
      this.#isRemovalScheduled = false;
      try {
        fs.rmdirSync(this.#path);
      } catch {
        // Another process is using it, or has removed it.
      }
    });
  }
}
