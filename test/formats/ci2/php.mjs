import { clock } from '../../support/clock.mjs';
import { startScript } from '../../support/php.mjs';
import { KEY } from '../../support/site.mjs';

/** Starts peer.php. The function visits a PHP page that runs `code` on `$s`, with `$input`. */
export function startPhp(settings) {
  const ask = startScript(new URL('peer.php', import.meta.url));
  const config = { encryption_key: KEY, sess_format: 'ci2.2', ...settings };

  return async (browser, code = '', input = null) => {
    const request = { config, now: clock.now(), cookie: browser.cookie, code, input };
    const { cookie, result } = await ask(request);
    browser.cookie = cookie;
    return result;
  };
}
