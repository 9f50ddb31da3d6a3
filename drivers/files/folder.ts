import fs from 'node:fs';
import { resolve, sep } from 'node:path';
import type { Settings } from '../../lib/config/settings';
import { configError, SessionError } from '../../lib/model/errors';

const { O_NOFOLLOW = 0, O_NONBLOCK = 0, R_OK, W_OK, X_OK } = fs.constants;

/** Milliseconds for which one step of a collection may keep the process busy. */
const STEP = 2;

const scratch = Buffer.allocUnsafe(2 ** 16 + 1024);

export function codeOf(error: unknown): string | undefined {
  return (error as NodeJS.ErrnoException).code;
}

/** Undefined if what `work` acts on is not there. */
export function ifPresent<T>(work: () => T): T | undefined {
  try {
    return work();
  } catch (error) {
    if (codeOf(error) !== 'ENOENT') throw error;
    return undefined;
  }
}

/** The text of a file, one character for each byte. It stops once it is past `limit`. */
export function readAll(fd: number, limit: number): string {
  let text = '';
  for (let count = scratch.length; count === scratch.length && text.length <= limit;) {
    count = fs.readSync(fd, scratch, 0, scratch.length, text.length);
    text += scratch.toString('latin1', 0, count);
  }
  return text;
}

/** A disk that fills up first takes a part, and only then says so. */
export function writeAll(fd: number, text: string, position: number): void {
  for (let done = 0; done < text.length;) {
    done += fs.writeSync(fd, text.slice(done), position + done, 'latin1');
  }
}

/** Makes a file that was not there, with this time of last change. */
export function createFile(path: string, text: string, time: number): true {
  const fd = fs.openSync(path, 'wx', 0o600);
  try {
    writeAll(fd, text, 0);
    fs.futimesSync(fd, time, time);
    return true;
  } catch (error) {
    ifPresent(() => fs.unlinkSync(path));
    throw error;
  } finally {
    fs.closeSync(fd);
  }
}

/**
 * The folder of session files. Calls are synchronous: on a local disk they take microseconds, far
 * less than a trip through Node's thread pool, and no lock is held across a turn of the event loop.
 */
export class Folder {
  readonly path: string;

  constructor({ sess_save_path }: Settings) {
    if (!sess_save_path || /^\w+:\/\//.test(sess_save_path)) {
      throw configError(
        "The files driver needs sess_save_path: a folder that only the app's user can read. " +
          "Where PHP's is NULL, it uses session.save_path from php.ini.",
      );
    }
    this.path = resolve(sess_save_path);
  }

  pathOf(name: string): string {
    return this.path + sep + name;
  }

  /** Runs `work` on an open file. Undefined if there is none, or if it is a link or a folder. */
  withFile<T>(name: string, flags: number, work: (fd: number) => T): T | undefined {
    let fd: number | undefined;
    try {
      fd = fs.openSync(this.pathOf(name), flags | O_NOFOLLOW | O_NONBLOCK, 0o600);
      return work(fd);
    } catch (error) {
      const isNone = /^(ENOENT|ELOOP|EISDIR|ESPIPE|ENXIO|ENAMETOOLONG)$/.test(codeOf(error) ?? '');
      if (!isNone) throw this.explained(error, name);
      this.check(X_OK);
      return undefined;
    } finally {
      if (fd !== undefined) fs.closeSync(fd);
    }
  }

  /** Throws unless the folder is there, and ours to use. */
  check(access = R_OK | W_OK | X_OK): void {
    try {
      fs.accessSync(`${this.path}${sep}.`, access);
    } catch (error) {
      const code = codeOf(error);
      // A disk that has turned read-only still serves readers.
      if (code === 'EROFS') return;
      throw folderError(
        code === 'ENOENT' || code === 'ENOTDIR'
          ? `The session folder ${this.path} does not exist. Create it with mode 0700, or correct sess_save_path.`
          : `The session folder ${this.path} cannot be read and written by this user (${code}). Give it to the app's user with chown.`,
      );
    }
  }

  /** Our own error for one that is about permissions. */
  explained(error: unknown, name: string): unknown {
    if (!/^(EACCES|EPERM|ENOENT|ENOTDIR)$/.test(codeOf(error) ?? '')) return error;
    this.check();
    const owner = ifPresent(() => fs.lstatSync(this.pathOf(name)))?.uid;
    if (owner === undefined) return error;
    return folderError(
      `The session files in ${this.path} belong to another user (uid ${owner}), and have mode ` +
        `0600. Run Node as that user, which for a PHP site is PHP's: it is uid ${process.getuid?.()} now.`,
    );
  }

  /** Not synchronous: one read of a large folder can take a tenth of a second. */
  async *names(): AsyncGenerator<string> {
    this.check();
    for await (const entry of await fs.promises.opendir(this.path, { bufferSize: 512 })) {
      if (entry.isFile()) yield entry.name;
    }
  }

  /** Removes our files that were last used before a time. Each step gives how many it removed. */
  async *sweep(
    before: number,
    isOurs: (name: string) => boolean,
    remove: (name: string) => boolean,
    limit = Infinity,
  ): AsyncGenerator<number> {
    let count = 0;
    let left = limit;
    let end = performance.now() + STEP;
    for await (const name of this.names()) {
      const stats = isOurs(name)
        ? fs.lstatSync(this.pathOf(name), { throwIfNoEntry: false })
        : undefined;
      if (stats && stats.mtimeMs < before * 1000 && remove(name)) {
        count++;
        left--;
      }
      if (left <= 0) break;
      if (performance.now() < end) continue;
      yield count;
      count = 0;
      end = performance.now() + STEP;
    }
    yield count;
  }

  unlink(name: string): boolean {
    return ifPresent(() => (fs.unlinkSync(this.pathOf(name)), true)) ?? false;
  }
}

function folderError(message: string): SessionError {
  return new SessionError('SESSION_FOLDER', message);
}
