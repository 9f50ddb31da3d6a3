import { configError } from '../model/errors';
import { LEASE_SIZE } from '../model/state';
import { isCookieDriver } from './readers';

/** The settings that decide whether a session can be locked. */
interface LockSettings {
  sess_format: string;
  sess_driver: string | { openStore?: unknown };
  sess_max_size: number;
}

const TEXT_COLUMN_SIZE = 65535;

/** Why a set-up has no lock to take, and what to do. Undefined if it has one. */
export function whyNoLock({ sess_driver, sess_format }: LockSettings): string | undefined {
  if (sess_format.startsWith('ci2')) {
    return (
      `sess_format '${sess_format}', because CodeIgniter 2 takes no lock. Remove it until ` +
      "sess_format is 'native', and use update_userdata() for parallel changes to one item."
    );
  }
  if (!isCookieDriver(sess_driver)) return undefined;
  return (
    'the cookie driver, where each request brings its own copy of the session. ' +
    "Set sess_driver to 'files', 'database' or 'redis'."
  );
}

/** For a set-up with `sess_lock`. Throws if it cannot have that. */
export function applyLockSettings(settings: LockSettings): void {
  const obstacle = whyNoLock(settings);
  if (obstacle) throw configError(`sess_lock cannot work with ${obstacle}`);
  // A lease comes on top of sess_max_size, and the usual column must still hold both.
  if (settings.sess_format === 'native' && settings.sess_max_size === TEXT_COLUMN_SIZE) {
    settings.sess_max_size -= LEASE_SIZE;
  }
}
