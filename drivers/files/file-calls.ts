import fs from 'node:fs';

// Small helpers around Node's synchronous file calls. In all text here, one character is one byte.

/** Every read goes through this buffer, which holds a record of the default size in one go. */
const readBuffer = Buffer.allocUnsafe(2 ** 16 + 1024);

/** Whether a file call failed with one of these codes. */
export function failedWith(error: unknown, ...codes: string[]): boolean {
  return codes.includes((error as NodeJS.ErrnoException).code ?? '');
}

/** The result of `work`, or undefined if the file or folder that it acts on does not exist. */
export function ifPresent<T>(work: () => T): T | undefined {
  try {
    return work();
  } catch (error) {
    if (!failedWith(error, 'ENOENT')) throw error;
    return undefined;
  }
}

/** Runs `work`, and says whether the file or folder that it acts on was there. */
export function wasPresent(work: () => void): boolean {
  const isDone = ifPresent(() => {
    work();
    return true;
  });
  return isDone ?? false;
}

/** The text of a file. Reading stops once the text is longer than `limit`. */
export function readAll(fd: number, limit: number): string {
  let text = '';
  let count: number;
  do {
    count = fs.readSync(fd, readBuffer, 0, readBuffer.length, text.length);
    text += readBuffer.toString('latin1', 0, count);
  } while (count === readBuffer.length && text.length <= limit);
  return text;
}

/** This loops because a disk that is nearly full takes part of the text, and fails the next call. */
export function writeAll(fd: number, text: string, position: number): void {
  let written = 0;
  while (written < text.length) {
    written += fs.writeSync(fd, text.slice(written), position + written, 'latin1');
  }
}

/** Makes a new file with this modification time. Throws if the name is taken. */
export function createFile(path: string, text: string, modified: number): void {
  const fd = fs.openSync(path, 'wx', 0o600);
  try {
    writeAll(fd, text, 0);
    fs.futimesSync(fd, modified, modified);
  } catch (error) {
    ifPresent(() => fs.unlinkSync(path));
    throw error;
  } finally {
    fs.closeSync(fd);
  }
}
