import { configError } from '../model/errors';
import { isMap } from '../model/kinds';

/** Names under which other clients take an address. Ours would ignore them, and use localhost. */
const FOREIGN_ADDRESS =
  /^(host_?name|hosts|server|socket|addr(ess)?|dsn|endpoints?|\w*nodes|connection(_?string)?|\w+_?ur[il])$/i;

/** Parts the options of a store's client from any URL among them. `own` are its address options. */
export function splitOptions(
  setting: string,
  given: string | object,
  own: string[],
): { url: unknown; options: Record<string, unknown> } {
  if (typeof given === 'string') return { url: given, options: {} };
  if (!isMap(given))
    throw configError(`${setting} must be a URL, options or a client of your own.`);
  const { url, uri, ...options } = given;
  const named = url ?? uri;
  if (named !== undefined || own.some((name) => options[name])) return { url: named, options };
  const unset = ['url', 'uri'].find((name) => name in given);
  if (unset) throw configError(`${setting}.${unset} is not set. Check the variable that it reads.`);
  const foreign = Object.keys(options).find((name) => FOREIGN_ADDRESS.test(name));
  if (!foreign) return { url: undefined, options };
  throw configError(`${setting} has no option ${foreign}. Give url, or host and port.`);
}

/** The clients decode these parts of a URL, and throw a URIError that names neither cause nor fix. */
export function requireDecodable(setting: string, url: string): void {
  const { username, password, hostname, pathname } = new URL(url);
  const parts = { 'user name': username, password, host: hostname, path: pathname };
  for (const [name, text] of Object.entries(parts)) {
    try {
      decodeURIComponent(text);
    } catch {
      throw configError(
        `The ${name} in the ${setting} URL has a % that starts no valid escape. Write each % as ` +
          `%25, or encode the ${name} with encodeURIComponent().`,
      );
    }
  }
}

/**
 * Milliseconds of silence before TCP sends a keep-alive probe. Load balancers forget a connection
 * after a minute or more, and the system's own default is two hours.
 */
export const KEEP_ALIVE_DELAY = 30_000;

/** Whether a connection that last answered at this `Date.now()` may have been forgotten since. */
export function isIdleSince(lastAnswer: number | undefined): boolean {
  return lastAnswer === undefined || Math.abs(Date.now() - lastAnswer) > 1000;
}
