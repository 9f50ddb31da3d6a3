import { ServerResponse, type IncomingMessage } from 'node:http';
import { Client } from '../http/client';
import { argumentError } from '../model/errors';
import { isMap } from '../model/values';
import type { CI_Session } from '../session/ci-session';
import { AppRequest } from './app-request';
import { RequestSession } from './request-session';
import type { Site } from './site';
import type Koa from 'koa';

// The middleware's `read()` and `issue()`, which use sessions outside Koa's requests and responses.

/** Who will send the cookie from `issue()`. The defaults match supertest. */
export interface IssueClient {
  /** Default: `127.0.0.1`. */
  ip_address?: string;
  /** Default: none. */
  user_agent?: string;
}

/** Node's request, or any object with its headers. Their names are in lower case. */
export interface RequestWithHeaders {
  readonly headers:
    | { readonly cookie?: string | undefined }
    | Readonly<Record<string, string | string[] | undefined>>;
}

export async function readSession(
  site: Site,
  given: RequestWithHeaders,
  app: Koa | undefined,
): Promise<CI_Session | null> {
  if (!isMap(given) || !isMap(given.headers)) {
    throw argumentError("read() takes Node's request, as the server's upgrade event gives it.");
  }
  // Koa looks for the address on the socket, which a plain object may lack.
  const req = (given.socket
    ? given
    : { headers: given.headers, socket: {} }) as unknown as IncomingMessage;
  const ctx = app?.createContext(req, new ServerResponse(req));
  const client = new Client(
    ctx?.request ?? { headers: req.headers, ip: req.socket.remoteAddress ?? '' },
  );
  const opened = new RequestSession(site, new AppRequest(client, ctx, { isReadOnly: true }));
  await opened.open();
  return opened.view.builtIns ? opened.driver : null;
}

export async function issueCookie(
  site: Site,
  items: object,
  client: IssueClient = {},
): Promise<string> {
  const isField = ([name, value]: [string, unknown]): boolean =>
    ['ip_address', 'user_agent'].includes(name) && ['string', 'undefined'].includes(typeof value);
  if (!isMap(items) || !isMap(client) || !Object.entries(client).every(isField)) {
    throw argumentError('Call issue(items), or issue(items, { ip_address, user_agent }).');
  }
  const { ip_address = '127.0.0.1', user_agent }: IssueClient = client;
  const sender = new Client({ headers: { 'user-agent': user_agent }, ip: ip_address });
  const opened = new RequestSession(site, new AppRequest(sender, undefined, { isReadOnly: false }));
  opened.start('housekeeping');
  opened.driver.set_userdata(items);
  await opened.write();
  const setCookie = opened.committer.cookieLines!.at(-1)!;
  return setCookie.slice(0, setCookie.indexOf(';'));
}
