import { ServerResponse, type IncomingMessage } from 'node:http';
import type Koa from 'koa';
import { Client } from '../http/client';
import { argumentError } from '../model/errors';
import { isMap } from '../model/kinds';
import type { CI_Session } from '../session/ci-session';
import { AppEvents } from './app-events';
import { RequestSession, type Choices } from './request-session';

// Sessions outside Koa's flow of request and response.

/** Who will send the cookie from `issue()`. The defaults match supertest. */
export interface IssueClient {
  /** Default: `127.0.0.1`. */
  ip_address?: string;
  /** Default: none. */
  user_agent?: string;
}

export async function readSession(
  choices: Choices,
  req: IncomingMessage,
  app: Koa | undefined,
): Promise<CI_Session | null> {
  if (!isMap(req) || !isMap(req.headers)) {
    throw argumentError("read() takes Node's request, as the server's upgrade event gives it.");
  }
  const ctx = app?.createContext(req, new ServerResponse(req));
  const request = ctx?.request ?? { headers: req.headers, ip: req.socket?.remoteAddress ?? '' };
  const opened = new RequestSession(choices, new Client(request), new AppEvents(ctx), true);
  await opened.open();
  return opened.view.builtIns ? opened.session : null;
}

export async function issueCookie(
  choices: Choices,
  items: object,
  client: IssueClient = {},
): Promise<string> {
  const isField = ([name, value]: [string, unknown]): boolean =>
    ['ip_address', 'user_agent'].includes(name) && ['string', 'undefined'].includes(typeof value);
  if (!isMap(items) || !isMap(client) || !Object.entries(client).every(isField)) {
    throw argumentError('Call issue(items), or issue(items, { ip_address, user_agent }).');
  }
  const { ip_address = '127.0.0.1', user_agent }: IssueClient = client;
  const request = { headers: { 'user-agent': user_agent }, ip: ip_address };
  const opened = new RequestSession(choices, new Client(request), new AppEvents());
  opened.start('upkeep');
  opened.session.set_userdata(items);
  await opened.write();
  return opened.cookieLines!.at(-1)!.split(';')[0]!;
}
