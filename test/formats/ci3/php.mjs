import { randomBytes } from 'node:crypto';
import { clock } from '../../support/clock.mjs';
import { startScript } from '../../support/php.mjs';

export const idOf = ({ cookie }) => decodeURIComponent(cookie.split('=')[1]);

/** One PHP worker on the store of these settings. Code sees `$_SESSION` and `$input`. */
export function startPhp(config) {
  const ask = startScript(new URL('peer.php', import.meta.url));
  const run = (code, input = null) => ask({ config, now: clock.now(), code, input });
  const php = {
    run,
    /** Gives up root, as a PHP-FPM worker does. */
    become: (uid) => run('become($input)', uid),
    /** Takes the lock, and runs code. The browser has its cookie from then on. */
    async begin(browser, code = '', input = null) {
      await run('begin($input)', browser.cookie ? idOf(browser) : randomBytes(16).toString('hex'));
      const { id, result } = await run(code, input);
      browser.cookie = id ? `ci_session=${encodeURIComponent(id)}` : undefined;
      return result;
    },
    finish: () => run('session_write_close()'),
    async page(...args) {
      return php.begin(...args).finally(php.finish);
    },
  };
  return php;
}
