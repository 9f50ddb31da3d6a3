import { configError } from '../model/errors';
import { isMap } from '../model/values';

/** Other libraries' options for an address. mysql2 and ioredis ignore them and use localhost. */
const OTHER_ADDRESS_OPTION =
  /^(host_?name|hosts|server|socket|addr(ess)?|dsn|endpoints?|\w*nodes|connection(_?string)?|\w+_?ur[il])$/i;

/**
 * Splits the `database` or `redis` setting into a URL and the other options. `addressOptions` names
 * the client's own options for an address. It throws if an address was meant but would be ignored.
 */
export function splitOptions(
  setting: string,
  given: string | object,
  addressOptions: string[],
): { url: unknown; options: Record<string, unknown> } {
  if (typeof given === 'string') return { url: given, options: {} };
  if (!isMap(given)) {
    throw configError(`${setting} must be a URL, options or a client of your own.`);
  }
  const { url, uri, ...options } = given;
  const givenUrl = url ?? uri;
  const hasAddress = givenUrl !== undefined || addressOptions.some((name) => options[name]);
  if (hasAddress) return { url: givenUrl, options };

  const unset = ['url', 'uri'].find((name) => name in given);
  if (unset) throw configError(`${setting}.${unset} is not set. Check the variable that it reads.`);
  const ignored = Object.keys(options).find((name) => OTHER_ADDRESS_OPTION.test(name));
  if (ignored)
    throw configError(`${setting} has no option ${ignored}. Give url, or host and port.`);
  return { url: undefined, options };
}

/** Throws a clear error for a bad % escape in a URL. The clients would throw a bare URIError. */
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

/** Whether a connection may have been dropped unnoticed. `lastAnswer` is a `Date.now()` value. */
export function isIdleSince(lastAnswer: number | undefined): boolean {
  return lastAnswer === undefined || Math.abs(Date.now() - lastAnswer) > 1000;
}
