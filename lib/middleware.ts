import type { IncomingMessage } from 'node:http';
import type Koa from 'koa';
import { Client } from './http/client';
import { SessionResponse } from './http/response';
import { argumentError } from './model/errors';
import { AppEvents } from './request/app-events';
import { issueCookie, readSession, type IssueClient } from './request/read-and-issue';
import { RequestSession, type Choices } from './request/request-session';
import type { CI_Session } from './session/ci-session';
import type { AllUserdata, SessionData } from './session/session-data';

/** The calls of a session that only read. */
export type ReadOnlySession = Pick<
  CI_Session,
  'userdata' | 'has_userdata' | 'all_userdata' | 'flashdata' | 'tempdata'
>;

/** What `ciSession()` returns: Koa middleware, with a few calls of its own. */
export interface SessionMiddleware {
  (ctx: Koa.ParameterizedContext, next: Koa.Next): Promise<void>;
  /** Rejects unless the store answers and its table is fit. Call it before `listen()`. */
  ready(): Promise<void>;
  /** Deletes expired records now, and resolves to how many. This also happens on its own. */
  gc(): Promise<number>;
  /** Waits for the requests under way, then closes the connections that it opened itself. */
  close(): Promise<void>;
  /**
   * The session of a request that Koa does not handle, such as a WebSocket upgrade, or null. It
   * changes nothing. Behind a proxy with `sess_match_ip`, pass the app, for its `proxy` setting.
   */
  read(req: IncomingMessage, app?: Pick<Koa, 'createContext'>): Promise<ReadOnlySession | null>;
  /** For tests: starts a session with these items, and resolves to its Cookie header. */
  issue<Items extends object>(
    items: Items & Partial<SessionData>,
    client?: IssueClient,
  ): Promise<string>;
}

const CURRENT = Symbol('session');

type Context = Koa.ParameterizedContext & { [CURRENT]?: RequestSession };

export function createMiddleware(choices: Choices): SessionMiddleware {
  const { supervisor } = choices.keeper;
  let servedApp: Koa | undefined;

  const middleware = async (ctx: Context, next: Koa.Next): Promise<void> => {
    if (ctx[CURRENT]?.choices === choices) return void (await next());
    if (ctx.app !== servedApp) {
      servedApp = ctx.app;
      defineSession(Object.getPrototypeOf(ctx) as object);
    }
    const release = supervisor?.admit() ?? ((): void => {});
    try {
      const current = new RequestSession(choices, new Client(ctx.request), new AppEvents(ctx));
      const opening = current.open();
      if (opening) await opening;
      supervisor?.collectWhenDue((error) => current.report(error));
      ctx[CURRENT] = current;
      const response = new SessionResponse(ctx.res, current, release);

      try {
        await next();
      } catch (error) {
        await (response.heldEnd ?? current.commitAside());
        throw error;
      }
      const saving =
        response.heldEnd ?? (ctx.res.headersSent ? current.commitAside() : current.commit());
      if (saving) await saving;
      response.putCookie();
    } finally {
      release();
    }
  };

  return Object.assign(middleware, {
    ready: async () => supervisor?.ready(),
    gc: async () => (await supervisor?.collect()) ?? 0,
    close: async () => supervisor?.close(),
    issue: (items: AllUserdata, client?: IssueClient) => issueCookie(choices, items, client),
    read: (req: IncomingMessage, app: Koa | undefined = servedApp) =>
      readSession(choices, req, app),
  }) as SessionMiddleware;
}

function defineSession(context: object): void {
  Object.defineProperty(context, 'session', {
    configurable: true,
    get(this: Context) {
      return this[CURRENT]?.session;
    },
    set() {
      throw argumentError(
        'ctx.session cannot be replaced. Call ctx.session.sess_destroy() to end the session, ' +
          'or ctx.session.set_userdata(items) to store items.',
      );
    },
  });
}
