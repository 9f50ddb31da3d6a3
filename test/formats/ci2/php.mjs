import { createInterface } from 'node:readline';
import { fileURLToPath } from 'node:url';
import { clock } from '../../support/clock.mjs';
import { launch, stop } from '../../support/servers.mjs';
import { KEY, onCleanUp } from '../../support/site.mjs';

/** Starts peer.php. The function visits a PHP page that runs `code` on `$s`, with `$input`. */
export function startPhp(settings) {
  const script = fileURLToPath(new URL('peer.php', import.meta.url));
  const child = launch('php', [script], { stdio: ['pipe', 'pipe', 'inherit'] });
  onCleanUp(() => stop(child));
  const answers = createInterface(child.stdout)[Symbol.asyncIterator]();
  const config = { encryption_key: KEY, sess_format: 'ci2.2', ...settings };

  return async (browser, code = '', input = null) => {
    const request = { config, now: clock.now(), cookie: browser.cookie, code, input };
    child.stdin.write(`${JSON.stringify(request)}\n`);
    const { error, cookie, result } = JSON.parse((await answers.next()).value);
    if (error) throw new Error(`PHP: ${error}`);
    browser.cookie = cookie;
    return result;
  };
}
