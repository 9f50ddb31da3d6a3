import fs from 'node:fs';
import { sep } from 'node:path';
import type { Settings } from '../../lib/config/settings';
import { SessionError, warnOnce } from '../../lib/model/errors';
import { failedWith, ifPresent, wasPresent } from './file-calls';
import { deniedFolderAdvice, missingFolderAdvice, resolveSavePath } from './save-path';

const { O_NOFOLLOW = 0, O_NONBLOCK = 0, R_OK, W_OK, X_OK } = fs.constants;

/** Milliseconds for which one step of a collection may keep the process busy. */
const STEP_TIME = 2;

/** The codes which mean that no ordinary file has the name: it is missing, or a link, for example. */
const NO_SUCH_FILE = ['ENOENT', 'ELOOP', 'EISDIR', 'ESPIPE', 'ENXIO', 'ENAMETOOLONG'];

/** What a store tells `Folder.collect()`. */
interface Collection {
  /** A file that was last modified before this Unix time has expired. */
  before: number;
  isSessionFile: (name: string) => boolean;
  /** Deletes an expired file, and says whether it did. */
  remove: (name: string) => boolean;
  /** The most files to delete. */
  limit?: number;
}

/**
 * The folder of session files. Calls are synchronous: on a local disk they take microseconds, far
 * less than a trip through Node's thread pool.
 */
export class Folder {
  readonly path: string;

  constructor(private readonly settings: Settings) {
    this.path = resolveSavePath(settings);
  }

  pathOf(name: string): string {
    return this.path + sep + name;
  }

  /** Runs `work` on an open file. Undefined if there is none, or if it is a link or a folder. */
  withFile<T>(name: string, flags: number, work: (fd: number) => T): T | undefined {
    const fd = this.open(name, flags);
    if (fd === undefined) return undefined;
    try {
      return work(fd);
    } catch (error) {
      return this.#asMissing(error, name);
    } finally {
      fs.closeSync(fd);
    }
  }

  /** Like `withFile()`, for a caller that closes the file itself. */
  open(name: string, flags: number): number | undefined {
    try {
      return fs.openSync(this.pathOf(name), flags | O_NOFOLLOW | O_NONBLOCK, 0o600);
    } catch (error) {
      return this.#asMissing(error, name);
    }
  }

  /** Throws unless the error means that there is no such file. */
  #asMissing(error: unknown, name: string): undefined {
    if (!failedWith(error, ...NO_SUCH_FILE)) throw this.withAdvice(error, name);
    // A missing folder must not pass for a missing session.
    this.check(X_OK);
    return undefined;
  }

  /** Throws unless the folder exists, and this user has that access to it. */
  check(access = W_OK | X_OK): void {
    try {
      fs.accessSync(`${this.path}${sep}.`, access);
    } catch (error) {
      const { code } = error as NodeJS.ErrnoException;
      // A disk that has turned read-only still serves readers.
      if (code === 'EROFS') return;
      throw folderError(
        code === 'ENOENT' || code === 'ENOTDIR'
          ? `The session folder ${this.path} does not exist. ${missingFolderAdvice(this.settings)}`
          : `The session folder ${this.path} cannot be read and written by this user (${code}). ` +
              deniedFolderAdvice(this.settings),
      );
    }
  }

  /**
   * Whether this user may list the folder. Requests do not need that, and PHP's folder on Debian and
   * Ubuntu does not allow it. Throws if the folder cannot be used at all.
   */
  isListable(): boolean {
    this.check();
    try {
      fs.accessSync(this.path, R_OK);
      return true;
    } catch (error) {
      if (!failedWith(error, 'EACCES')) throw error;
      return false;
    }
  }

  /** Says, once, what follows for a folder that is not listable. */
  warnOfNoCollection(): void {
    warnOnce(
      this,
      'SESSION_NO_COLLECTION',
      `Expired session files cannot be collected in ${this.path}, because this user may not list ` +
        "that folder. Sessions work all the same. Have a cron job of root's delete the old files " +
        `whose names start with ${this.settings.cookieName}. docs/drivers.md has the command.`,
    );
  }

  /**
   * The error to throw for a failed call on `name`. If the cause is the folder or the file's owner,
   * that is a `SessionError` which says what to do.
   */
  withAdvice(error: unknown, name: string): unknown {
    if (!failedWith(error, 'EACCES', 'EPERM', 'ENOENT', 'ENOTDIR')) return error;
    this.check();
    const owner = ifPresent(() => fs.lstatSync(this.pathOf(name)))?.uid;
    if (owner === undefined) return error;
    return folderError(
      `The session files in ${this.path} belong to another user (uid ${owner}), and have mode ` +
        `0600. Run Node as that user, which for a PHP site is PHP's: it is uid ${process.getuid?.()} now.`,
    );
  }

  /** This call is asynchronous, because one read of a large folder can take a tenth of a second. */
  async *fileNames(): AsyncGenerator<string> {
    this.check();
    const entries = await fs.promises.opendir(this.path, { bufferSize: 512 });
    for await (const entry of entries) {
      if (entry.isFile()) yield entry.name;
    }
  }

  /** Deletes the expired session files in short steps, and yields how many each step has deleted. */
  async *collect(collection: Collection): AsyncGenerator<number> {
    if (!this.isListable()) return this.warnOfNoCollection();
    const { limit = Infinity } = collection;
    let deletedInAll = 0;
    let deletedInStep = 0;
    let stepEnd = performance.now() + STEP_TIME;
    for await (const name of this.fileNames()) {
      if (this.#removeIfExpired(name, collection)) {
        deletedInAll++;
        deletedInStep++;
      }
      if (deletedInAll >= limit) break;
      if (performance.now() < stepEnd) continue;
      yield deletedInStep;
      deletedInStep = 0;
      stepEnd = performance.now() + STEP_TIME;
    }
    yield deletedInStep;
  }

  #removeIfExpired(name: string, { before, isSessionFile, remove }: Collection): boolean {
    if (!isSessionFile(name)) return false;
    const stats = fs.lstatSync(this.pathOf(name), { throwIfNoEntry: false });
    if (!stats || stats.mtimeMs >= before * 1000) return false;
    try {
      return remove(name);
    } catch (error) {
      // Several users may share a folder, and another's file is not ours to collect.
      const isDenied = error instanceof SessionError || failedWith(error, 'EACCES', 'EPERM');
      const user = process.geteuid?.() ?? stats.uid;
      if (isDenied && stats.uid !== user) return false;
      throw error;
    }
  }

  /** Deletes a file, and says whether there was one. */
  unlink(name: string): boolean {
    return wasPresent(() => fs.unlinkSync(this.pathOf(name)));
  }
}

export function folderError(message: string): SessionError {
  return new SessionError('SESSION_FOLDER', message);
}
