import fs from 'node:fs';

/*
 * A rename over a file frees that file's disk space, and on ext4 the process may have to wait for
 * the disk meanwhile. The space of a file that is open is freed only when it is closed. So the old
 * file is held open during the rename, and Node's thread pool closes it. Nothing waits for that.
 */

/** Limits the open files when the thread pool is busy with other work, such as hashing passwords. */
const MAX_HELD = 64;

let heldCount = 0;

/** Does what `fs.renameSync()` does, and keeps the process waiting for less time. */
export function replaceFile(from: string, to: string): void {
  const held = tryToHold(to);
  try {
    fs.renameSync(from, to);
  } finally {
    if (held !== undefined) {
      heldCount++;
      fs.close(held, () => heldCount--);
    }
  }
}

function tryToHold(path: string): number | undefined {
  // Windows cannot replace a file that is open.
  if (process.platform === 'win32' || heldCount >= MAX_HELD) return undefined;
  const { O_RDONLY, O_NOFOLLOW, O_NONBLOCK } = fs.constants;
  try {
    return fs.openSync(path, O_RDONLY | O_NOFOLLOW | O_NONBLOCK);
  } catch {
    // As a rule there is no such file. Any other fault is for the rename to report.
    return undefined;
  }
}
