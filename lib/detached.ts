import { ServerResponse, type IncomingMessage } from 'node:http';
import type Koa from 'koa';
import { isMap } from './arguments';
import { argumentError } from './errors';
import { Client } from './http/client';
import { Lifecycle } from './lifecycle';
import { Observer } from './observer';
import type { Runtime } from './runtime';
import type { CI_Session } from './session';

// Sessions outside Koa's flow of request and response.

/** Who will send the cookie from `issue()`. The defaults match supertest. */
export interface IssueClient {
  /** Default: `127.0.0.1`. */
  ip_address?: string;
  /** Default: none. */
  user_agent?: string;
}

export async function readSession(
  runtime: Runtime,
  req: IncomingMessage,
  app: Koa | undefined,
): Promise<CI_Session | null> {
  if (!isMap(req) || !isMap(req.headers)) {
    throw argumentError("read() takes Node's request, as the server's upgrade event gives it.");
  }
  const ctx = app?.createContext(req, new ServerResponse(req));
  const request = ctx?.request ?? { headers: req.headers, ip: req.socket?.remoteAddress ?? '' };
  const life = new Lifecycle(runtime, new Client(request), new Observer(ctx), true);
  await life.open();
  return life.state ? life.session : null;
}

export async function issueCookie(
  runtime: Runtime,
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
  const life = new Lifecycle(runtime, new Client(request), new Observer());
  life.start(true);
  life.session.set_userdata(items);
  await life.write();
  return `${runtime.settings.cookieName}=${life.cookie}`;
}
