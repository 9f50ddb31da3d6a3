import type { ServerResponse } from 'node:http';
import type { Writable } from 'node:stream';

type Pair = [name: string, value: string | string[]];
type WriteHead = (status: number, reason?: unknown, headers?: unknown) => ServerResponse;

/** The responses whose `write()` or `end()` is waiting for the store. */
const waiting = new WeakSet<ServerResponse>();

/**
 * Makes `res.headersSent` true until `work` is done. The route has written to the response, and its
 * output is only waiting, but a framework would otherwise take the page for unanswered.
 */
export function whileOutputWaits<T>(res: ServerResponse, work: Promise<T>): Promise<T> {
  Object.defineProperty(res, 'headersSent', { value: true, configurable: true });
  waiting.add(res);
  return work.finally(() => restoreHeadersSent(res));
}

function restoreHeadersSent(res: ServerResponse): void {
  waiting.delete(res);
  Reflect.deleteProperty(res, 'headersSent');
}

/**
 * Calls `listener` just before the headers leave, with those given to `writeHead()` already set.
 * It is told whether other middleware has wrapped `writeHead()` too, and will run after it.
 */
export function beforeWriteHead(
  res: ServerResponse,
  listener: (position: 'last' | 'others follow') => void,
): void {
  const position = Object.hasOwn(res, 'writeHead') ? 'others follow' : 'last';
  const { writeHead } = res as { writeHead: WriteHead };
  const hooked: WriteHead = (status, reason, headers) => {
    // A route that sends its headers while its output is waiting has them sent now.
    if (waiting.has(res)) restoreHeadersSent(res);
    if (res.headersSent) return writeHead.call(res, status, reason, headers);
    const hasReason = typeof reason === 'string';
    const given = hasReason ? headers : (headers ?? reason);
    if (given) setHeaders(res, given);
    listener(position);
    return hasReason ? writeHead.call(res, status, reason) : writeHead.call(res, status);
  };
  res.writeHead = hooked;
}

/** Calls `listener` whenever a header is set from now on, other than by `listener` itself. */
export function afterEachHeader(res: ServerResponse, listener: () => void): void {
  let isListening = true;
  for (const method of ['setHeader', 'appendHeader'] as const) {
    const set = res[method].bind(res);
    res[method] = (name: string, value: string): ServerResponse => {
      set(name, value);
      if (!isListening) return res;
      isListening = false;
      listener();
      isListening = true;
      return res;
    };
  }
}

/** A name that is given twice, as Set-Cookie may be, keeps both values. */
function setHeaders(res: ServerResponse, given: object): void {
  const pairs = toPairs(given).filter(([name]) => name);
  for (const [name] of pairs) res.removeHeader(name);
  for (const [name, value] of pairs) {
    res.appendHeader(name, Array.isArray(value) ? [...value] : value);
  }
}

/** Node takes an object, a list of pairs, or a flat list of names and values. */
function toPairs(given: object): Pair[] {
  if (!Array.isArray(given)) return Object.entries(given) as Pair[];
  if (Array.isArray(given[0])) return given as Pair[];
  return given.flatMap((name, i) => (i % 2 ? [] : [[name, given[i + 1]] as Pair]));
}

/** What shows that a response has closed or been aborted. Under HTTP/2 only its stream does. */
export function outputOf(res: ServerResponse & { stream?: Writable }): Writable {
  return res.req?.httpVersionMajor === 2 ? (res.stream ?? res) : res;
}
