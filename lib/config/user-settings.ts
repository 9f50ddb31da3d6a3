import { configError } from '../model/errors';
import { isCookieDriver } from './readers';

/** The settings that decide whether a user's sessions can be indexed. */
interface UserSettings {
  sess_user_key: string;
  sess_max_per_user: number;
  sess_format: string;
  sess_driver: string | { openStore?: unknown };
}

/** Why a set-up can have no index of each user's sessions, and what to do. Undefined if it can. */
export function whyNoUserIndex({ sess_driver, sess_format }: UserSettings): string | undefined {
  if (sess_format !== 'native') {
    return (
      `sess_format '${sess_format}', because PHP starts and copies sessions without telling this ` +
      "library. Remove it until sess_format is 'native'."
    );
  }
  if (!isCookieDriver(sess_driver)) return undefined;
  return (
    'the cookie driver, which stores nothing on the server that could be listed or ended. ' +
    "Set sess_driver to 'files', 'database' or 'redis'."
  );
}

/** Throws unless `sess_user_key` and `sess_max_per_user`, of which one is set, can work. */
export function checkUserSettings(settings: UserSettings): void {
  const { sess_user_key } = settings;
  const obstacle = whyNoUserIndex(settings);
  const name = sess_user_key ? 'sess_user_key' : 'sess_max_per_user';
  if (obstacle) throw configError(`${name} cannot work with ${obstacle}`);
  if (sess_user_key) return;
  throw configError(
    "sess_max_per_user needs to know which item says who is signed in. Set sess_user_key, as to 'user_id'.",
  );
}
