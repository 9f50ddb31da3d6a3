import { createInterface } from 'node:readline';
import { fileURLToPath } from 'node:url';
import { launch, stop } from './servers.mjs';
import { onCleanUp } from './site.mjs';

/** Starts a PHP script that answers each line of JSON with another. */
export function startScript(url) {
  const child = launch('php', [fileURLToPath(url)], { stdio: ['pipe', 'pipe', 'inherit'] });
  onCleanUp(() => stop(child));
  const answers = createInterface(child.stdout)[Symbol.asyncIterator]();
  return async (request) => {
    child.stdin.write(`${JSON.stringify(request)}\n`);
    const answer = JSON.parse((await answers.next()).value);
    if (answer.error) throw new Error(`PHP: ${answer.error}`);
    return answer;
  };
}
