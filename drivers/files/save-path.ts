import { existsSync } from 'node:fs';
import { isAbsolute, resolve } from 'node:path';
import type { Settings } from '../../lib/config/settings';
import { configError, warnOnce } from '../../lib/model/errors';

// The folder that `sess_save_path` names, and the advice for one that cannot be used. Where the
// folder is PHP's, the advice must never lead to a second folder, or take PHP's own away from it.

/** php.ini's `N;path` and `N;MODE;path`, which spread the files of PHP's own handler over subfolders. */
const INI_NOTATION = /^\d+;/;

const RELATIVE_PATH_ADVICE =
  "PHP looks for a relative path from the folder of index.php, and Node from its working directory. Set sess_save_path to the absolute path of PHP's folder.";

/** The folder's absolute path. */
export function resolveSavePath(settings: Settings): string {
  const { sess_save_path, sharesPhpSessions } = settings;
  if (!sess_save_path || /^\w+:\/\//.test(sess_save_path)) {
    throw configError(
      sharesPhpSessions
        ? "The files driver needs sess_save_path: the absolute path of PHP's session folder. Node " +
            "does not read php.ini. If PHP's setting is NULL or empty, copy the session.save_path " +
            'that phpinfo() shows on the site.'
        : "The files driver needs sess_save_path: a folder that only the app's user can read.",
    );
  }
  const path = resolve(sess_save_path);
  if (sharesPhpSessions && !isAbsolute(sess_save_path) && existsSync(path)) {
    const message = `sess_save_path is relative, and here it means ${path}. ${RELATIVE_PATH_ADVICE}`;
    warnOnce(settings, 'SESSION_RELATIVE_PATH', message);
  }
  return path;
}

export function missingFolderAdvice({ sess_save_path, sharesPhpSessions }: Settings): string {
  if (!sharesPhpSessions) return 'Create it with mode 0700, or correct sess_save_path.';
  if (INI_NOTATION.test(sess_save_path)) {
    return (
      "CodeIgniter does not follow php.ini's N;MODE;path notation. It takes the whole text as a " +
      `relative path, so its files are in ${sess_save_path} under the folder of index.php. Set ` +
      'sess_save_path to the absolute path of that folder.'
    );
  }
  if (!isAbsolute(sess_save_path)) return RELATIVE_PATH_ADVICE;
  return (
    'Create it only if PHP uses this very path, by opening a page of the PHP site that starts a ' +
    "session. Otherwise set sess_save_path to the absolute path of PHP's folder."
  );
}

export function deniedFolderAdvice({ sharesPhpSessions }: Settings): string {
  return sharesPhpSessions
    ? "Run Node as PHP's user, and leave the folder's owner as it is."
    : "Give it to the app's user with chown.";
}
