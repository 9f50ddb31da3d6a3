import { Client } from './http/client';
import { SessionResponse } from './http/response';
import { configError } from './model/errors';
import { AppRequest } from './request/app-request';
import {
  attachedSession,
  attachSession,
  defineSessionProperty,
  detachSession,
  type Attachment,
} from './request/ctx-session';
import type { IssueClient, RequestWithHeaders } from './request/read-and-issue';
import { RequestSession } from './request/request-session';
import type { SessionLock, Site } from './request/site';
import { explainMissingCall } from './session/common-calls';
import type { AllUserdata, SessionData } from './session/session-data';
import type { ReadOnlySession } from './session/session-types';
import { StoreGroup } from './storage/store-group';
import type { UserCalls } from './users/types';
import type { UserSessions } from './users/user-sessions';
import type Koa from 'koa';

type Context = Koa.ParameterizedContext;

/** What `ciSession()` returns: Koa middleware, with a few calls of its own. */
export interface SessionMiddleware extends UserCalls {
  (ctx: Koa.ParameterizedContext, next: Koa.Next): Promise<void>;
  /**
   * Checks that the store answers, and that its table, folder or permissions suit the settings.
   * Rejects with an error that says what to mend. Call it before `app.listen()`.
   */
  ready(): Promise<void>;
  /** Deletes expired records now, and resolves to how many. This also happens on its own. */
  gc(): Promise<number>;
  /**
   * Waits for the requests under way, and then closes the connections that the library opened.
   * Call it once the server has stopped taking requests.
   */
  close(): Promise<void>;
  /**
   * The session of a request that Koa does not handle, such as a WebSocket upgrade, or null if it
   * has none. The session cannot be changed. Behind a proxy with `sess_match_ip`, pass the app, so
   * that its `proxy` setting applies.
   */
  read<Req extends RequestWithHeaders>(
    req: Req,
    app?: Pick<Koa, 'createContext'>,
  ): Promise<ReadOnlySession | null>;
  /**
   * For tests: starts a session with these items, and resolves to its Cookie header.
   *
   * @example
   * await request(server).get('/account').set('Cookie', await sessions.issue({ user_id: 7 }));
   */
  issue<Items extends object>(
    items: Items & Partial<SessionData>,
    client?: IssueClient,
  ): Promise<string>;
}

export function createMiddleware(
  site: Site & { users: UserSessions | undefined },
): SessionMiddleware {
  const stores = new StoreGroup(site.resolver.repositories);
  /** Tells this middleware's sessions from those of another `ciSession()` in the same app. */
  const owner = Symbol('ciSession');
  let servedApp: Koa | undefined;

  function middleware(ctx: Context, next: Koa.Next): Promise<void> {
    // The same middleware may be mounted twice, as on an app and on one of its routers.
    const alreadyOpen = attachedSession(ctx, owner);
    if (alreadyOpen) return passOn(ctx, alreadyOpen, next);
    // koa-websocket's contexts have no response, and so no way to send a cookie.
    if (!ctx.res) return openReadOnly(ctx).then((session) => passOn(ctx, session, next));
    return serve(ctx, next);
  }

  /** Open, next, commit. The cookie driver opens and commits at once, and then gives no promise. */
  async function serve(ctx: Context, next: Koa.Next): Promise<void> {
    const finishRequest = stores.trackRequest();
    let attachment: Attachment | undefined;
    let lock: SessionLock | undefined;
    try {
      lock = site.locks?.lockFor(ctx);
      const current = newRequestSession(ctx, { isReadOnly: false }, lock);
      const opening = current.open();
      if (opening) await opening;
      if (lock?.hasBrowserLeft) return;
      stores.collectIfDue(current.request);
      attachment = attachSession(ctx, owner, current.driver);
      const response = new SessionResponse(ctx.res, current.committer);

      try {
        await next();
      } catch (error) {
        explainMissingCall(error);
        lock?.freeWithNextSave();
        await response.commitAfterError();
        throw error;
      }

      lock?.freeWithNextSave();
      const committing = response.commit();
      if (committing) await committing;
    } finally {
      if (lock) await lock.free();
      if (attachment) {
        detachSession(ctx, attachment);
        stores.trackResponse(ctx.res);
      }
      finishRequest();
    }
  }

  function newRequestSession(
    ctx: Context,
    mode: { isReadOnly: boolean },
    lock?: SessionLock,
  ): RequestSession {
    if (ctx.app !== servedApp) defineSessionProperty(ctx);
    servedApp = ctx.app;
    return new RequestSession(site, new AppRequest(new Client(ctx.request), ctx, mode), lock);
  }

  async function openReadOnly(ctx: Context): Promise<object> {
    const finishRequest = stores.trackRequest();
    try {
      const current = newRequestSession(ctx, { isReadOnly: true });
      await current.open();
      return current.driver;
    } finally {
      finishRequest();
    }
  }

  /** Runs the next middleware with a session that this call does not commit. */
  async function passOn(ctx: Context, session: object, next: Koa.Next): Promise<void> {
    const attachment = attachSession(ctx, owner, session);
    await next().finally(() => detachSession(ctx, attachment));
  }

  return Object.assign(middleware, userCalls(site.users), {
    ready: () => stores.ready(),
    gc: () => stores.collect(),
    close: () => stores.close(),
    issue: (items: AllUserdata, client?: IssueClient) =>
      loadReadAndIssue().issueCookie(site, items, client),
    read: (req: RequestWithHeaders, app: Koa | undefined = servedApp) =>
      loadReadAndIssue().readSession(site, req, app),
  }) as SessionMiddleware;
}

function loadReadAndIssue(): typeof import('./request/read-and-issue') {
  return require('./request/read-and-issue') as typeof import('./request/read-and-issue');
}

/** `list()` and `destroy()`. Without `sess_user_key` they only say that they need it. */
function userCalls(users: UserSessions | undefined): UserCalls {
  if (users) {
    const { createUserCalls } = require('./users/calls') as typeof import('./users/calls');
    return createUserCalls(users);
  }
  const refuse = (call: string): Promise<never> =>
    Promise.reject(
      configError(
        `${call}() needs to know which item says who is signed in. Set sess_user_key, as to 'user_id'.`,
      ),
    );
  return { list: () => refuse('list'), destroy: () => refuse('destroy') };
}
