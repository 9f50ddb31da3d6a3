import fs from 'node:fs';
import { sep } from 'node:path';
import { randomHex } from '../../lib/model/ids';
import type { Deadline } from '../../lib/model/store';
import { checkDeadline } from '../../lib/storage/deadline';
import { nextTurn, pause } from '../../lib/storage/event-loop';
import { codeOf, createFile, ifPresent, type Folder } from './folder';

/** Milliseconds after which another process's claim is taken to be dead. */
const PATIENCE = 250;

/**
 * Replaces files one process at a time, with no flock. A writer puts the new text into a folder of
 * claims and lists that folder. If no other claim has its ID, it renames its own over the file.
 * Anyone may delete a claim at any time: its owner's rename then fails, and it starts again. So a
 * killed process blocks nobody for long, and a slow one overwrites nothing.
 */
export class Claims {
  readonly #path: string;
  #isTidyDue = false;

  constructor(
    private readonly folder: Folder,
    private readonly name: string,
  ) {
    this.#path = folder.pathOf(name);
  }

  /** Puts `text` into `file`, if `isExpected()` holds once no other process can write there. */
  async replace(
    file: { id: string; name: string; text: string; time: number },
    isExpected: () => boolean,
    deadline: Deadline,
  ): Promise<boolean> {
    const firstSeen = new Map<string, number>();
    for (;;) {
      const claim = `${file.id}.${randomHex(12)}`;
      const path = this.#path + sep + claim;
      let isMoved: boolean | undefined;
      try {
        this.#write(path, file.text, file.time);
        const rivals = ifPresent(() => fs.readdirSync(this.#path))?.filter(
          (other) => other.startsWith(file.id) && other !== claim,
        );
        if (rivals?.length === 0) {
          if (!isExpected()) return false;
          isMoved = ifPresent(() => (fs.renameSync(path, this.folder.pathOf(file.name)), true));
          if (isMoved) return true;
        }
        for (const rival of rivals ?? []) {
          if (!firstSeen.has(rival)) firstSeen.set(rival, performance.now());
          else if (performance.now() - firstSeen.get(rival)! > PATIENCE) this.#drop(rival);
        }
      } catch (error) {
        throw this.folder.explained(error, this.name);
      } finally {
        if (!isMoved && fs.existsSync(path)) this.#drop(claim);
        this.#tidySoon();
      }
      await pause(Math.random() * 3);
      checkDeadline(deadline);
    }
  }

  /** Removes what killed processes have left. */
  clear(): void {
    for (const claim of ifPresent(() => fs.readdirSync(this.#path)) ?? []) this.#drop(claim);
    this.#tidySoon();
  }

  #write(path: string, text: string, time: number): void {
    while (!this.#isTidyDue || !ifPresent(() => createFile(path, text, time))) this.#makeFolder();
  }

  #makeFolder(): void {
    try {
      fs.mkdirSync(this.#path, 0o700);
    } catch (error) {
      const isThere = codeOf(error) === 'EEXIST';
      if (!isThere || ifPresent(() => fs.lstatSync(this.#path))?.isDirectory() === false)
        throw error;
    }
    this.#tidySoon();
  }

  #drop(claim: string): void {
    ifPresent(() => fs.unlinkSync(this.#path + sep + claim));
  }

  /** The folder of claims is there only while writes are under way. */
  #tidySoon(): void {
    if (this.#isTidyDue) return;
    this.#isTidyDue = true;
    void nextTurn().then(() => {
      this.#isTidyDue = false;
      try {
        fs.rmdirSync(this.#path);
      } catch {
        // Another process is using it, or has removed it.
      }
    });
  }
}
