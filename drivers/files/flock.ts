import { constants } from 'node:os';
import { configError } from '../../lib/model/errors';

export const SHARED = 1;
export const EXCLUSIVE = 2;
const NONBLOCKING = 4;

export type LockKind = typeof SHARED | typeof EXCLUSIVE;

/** Locks a file until it is closed, and says whether that worked. It never waits for another's lock. */
export type TryLock = (fd: number, kind: LockKind) => boolean;

/** Node has no flock, so this calls the C library's through koffi. */
export function loadFlock(): TryLock {
  const koffi = loadKoffi();
  const flock = koffi.load(null).func('int flock(int fd, int operation)');
  return (fd, kind) => {
    if (flock(fd, kind | NONBLOCKING) === 0) return true;
    const errno = koffi.errno();
    if (errno === constants.errno.EWOULDBLOCK || errno === constants.errno.EINTR) return false;
    throw new Error(`flock failed with errno ${errno}`);
  };
}

interface Koffi {
  load(path: null): { func(declaration: string): (...args: number[]) => number };
  errno(): number;
}

function loadKoffi(): Koffi {
  if (process.platform === 'win32') {
    throw configError(
      "Sharing PHP's session files needs flock, which Windows lacks. Use MySQL or Redis.",
    );
  }
  // A name in a variable keeps bundlers away from the native add-on.
  const name = 'koffi';
  try {
    return require(name) as Koffi;
  } catch (error) {
    throw configError(
      "Sharing PHP's session files needs flock, from the koffi package. Run: npm install koffi " +
        `(loading it gave: ${(error as Error).message.split('\n')[0]})`,
    );
  }
}
