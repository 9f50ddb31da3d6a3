import fs from 'node:fs';
import { unixNow } from '../../lib/model/state';
import { folderError, type Folder } from './folder';

/*
 * A session file has mode 0600, so PHP can open it only if it belongs to PHP's user. When Node runs
 * as root, it has to work out who that is. The first of these that applies decides:
 * 1. Only the folder's owner can write to the folder: that owner, root included.
 * 2. The session files belong to one user other than root: that user. Root's files do not count
 *    here, since a script that root once ran may have left them.
 * 3. The folder belongs to a user other than root: that user, unless only other users have files.
 * 4. There are session files, and all are root's: root. PHP runs as root in many containers.
 *
 * What must stay true: if none applies, no file is made. A guess could lock PHP out of a session.
 */

export interface Owner {
  uid: number;
  gid: number;
}

const ROOT = 0;
const WRITABLE_BY_OTHERS = 0o022;
/** How many session files are looked at. */
const SAMPLE_SIZE = 200;
/** The files are looked at again after this, in case PHP has been given another user. */
const SECONDS_BETWEEN_LOOKS = 60;

/** Finds the owner to give new session files. Its calls give undefined unless Node runs as root. */
export class FileOwner {
  #known: Owner | undefined;
  #lastLook = -Infinity;
  #looking: Promise<Owner> | undefined;

  constructor(
    private readonly folder: Folder,
    private readonly cookieName: string,
  ) {}

  /** Rejects if the owner cannot be told. */
  async ofNewFile(): Promise<Owner | undefined> {
    if (process.geteuid?.() !== ROOT) return undefined;
    const isRecent = Math.abs(unixNow() - this.#lastLook) < SECONDS_BETWEEN_LOOKS;
    if (isRecent) return this.#known;
    this.#looking ??= this.#look().finally(() => (this.#looking = undefined));
    return this.#looking;
  }

  /** For the file that takes the place of `name` when a session's ID changes. */
  async ofSuccessor(name: string): Promise<Owner | 'missing' | undefined> {
    if (process.geteuid?.() !== ROOT) return undefined;
    const old = fs.lstatSync(this.folder.pathOf(name), { throwIfNoEntry: false });
    if (!old) {
      this.folder.check();
      return 'missing';
    }
    return old.uid === ROOT ? this.ofNewFile() : old;
  }

  async #look(): Promise<Owner> {
    this.folder.check();
    const folder = fs.statSync(this.folder.path);
    const isPrivate = (folder.mode & WRITABLE_BY_OTHERS) === 0;
    const fileOwners = isPrivate ? [] : await this.#sampleOwners();
    const owner = isPrivate ? folder : chooseOwner(folder, fileOwners);
    // An earlier answer still holds when, for example, the last file has been collected.
    this.#known = owner ?? this.#known;
    if (!this.#known) throw this.#unknownOwnerError(fileOwners);
    this.#lastLook = unixNow();
    return this.#known;
  }

  /** The owners of some session files, each once. The files' IDs may have any length. */
  async #sampleOwners(): Promise<Owner[]> {
    const owners = new Map<number, Owner>();
    let seen = 0;
    for await (const name of this.folder.fileNames()) {
      const suffix = name.slice(this.cookieName.length);
      if (!name.startsWith(this.cookieName) || !/^[\da-zA-Z,-]{22,}$/.test(suffix)) continue;
      const stats = fs.lstatSync(this.folder.pathOf(name), { throwIfNoEntry: false });
      if (stats) owners.set(stats.uid, stats);
      seen++;
      if (seen === SAMPLE_SIZE) break;
    }
    return [...owners.values()];
  }

  #unknownOwnerError(fileOwners: Owner[]): Error {
    const uids = fileOwners.map(({ uid }) => uid).sort((a, b) => a - b);
    const reason =
      uids.length === 0
        ? 'it has none yet. Open a page of the PHP site that starts a session, or run'
        : `they belong to several users (uid ${uids.join(', ')}). Run`;
    return folderError(
      `Node runs as root, so it must give new session files to PHP's user. The files in ` +
        `${this.folder.path} do not show who that is: ${reason} Node as PHP's user.`,
    );
  }
}

/** Rules 2 to 4. Undefined if none of them applies. */
function chooseOwner(folder: Owner, fileOwners: Owner[]): Owner | undefined {
  const users = fileOwners.filter(({ uid }) => uid !== ROOT);
  if (users.length === 1) return users[0];
  if (users.length > 1) return users.find(({ uid }) => uid === folder.uid);
  if (folder.uid !== ROOT) return folder;
  return fileOwners[0];
}
