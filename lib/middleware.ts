import type { IncomingMessage } from 'node:http';
import type Koa from 'koa';
import { Client } from './http/client';
import { SessionResponse } from './http/response';
import { AppEvents } from './request/app-events';
import {
  claimSession,
  defineSession,
  sessionOf,
  yieldSession,
  type Claim,
} from './request/ctx-session';
import { issueCookie, readSession, type IssueClient } from './request/read-and-issue';
import { RequestSession, type Choices } from './request/request-session';
import { explainMissingCall } from './session/common-calls';
import type { AllUserdata, SessionData } from './session/session-data';
import type { ReadOnlySession } from './session/session-types';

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

export function createMiddleware(choices: Choices): SessionMiddleware {
  const { runner } = choices.repository;
  const runners = choices.repositories.flatMap((repository) => repository.runner ?? []);
  const owner = Symbol('ciSession');
  let servedApp: Koa | undefined;

  const middleware = async (ctx: Koa.ParameterizedContext, next: Koa.Next): Promise<void> => {
    const opened = sessionOf(ctx, owner);
    if (opened) return lend(ctx, opened, next);
    if (ctx.app !== servedApp) defineSession(ctx);
    servedApp = ctx.app;
    // koa-websocket's contexts have no response, and so no way to send a cookie.
    const current = new RequestSession(
      choices,
      new Client(ctx.request),
      new AppEvents(ctx),
      !ctx.res,
    );
    const release = runners[0]?.admit() ?? doNothing;
    let claim: Claim | undefined;
    try {
      const opening = current.open();
      if (opening) await opening;
      if (current.isReadOnly) {
        release();
        return await lend(ctx, current.session, next);
      }
      runner?.collectWhenDue(current);
      claim = claimSession(ctx, owner, current.session);
      const response = new SessionResponse(ctx.res, current);
      try {
        await next();
      } catch (error) {
        explainMissingCall(error);
        await (response.heldEnd ?? current.commitAside());
        throw error;
      }
      const saving =
        response.heldEnd ?? (ctx.res.headersSent ? current.commitAside() : current.commit());
      if (saving) await saving;
      response.putCookie();
    } finally {
      if (claim) yieldSession(ctx, claim);
      if (claim && !ctx.res.destroyed) runners[0]?.holdForResponse(ctx.res);
      release();
    }
  };

  /** Passes on a session that is not this call's to commit. */
  async function lend(
    ctx: Koa.ParameterizedContext,
    session: object,
    next: Koa.Next,
  ): Promise<void> {
    const claim = claimSession(ctx, owner, session);
    await next().finally(() => yieldSession(ctx, claim));
  }

  return Object.assign(middleware, {
    ready: async () => void (await Promise.all(runners.map((each) => each.ready()))),
    async gc() {
      let count = 0;
      for (const each of runners) count += await each.collect();
      return count;
    },
    async close() {
      // The first one waits for the requests under way, which may need the other.
      for (const each of runners) await each.close();
    },
    issue: (items: AllUserdata, client?: IssueClient) => issueCookie(choices, items, client),
    read: (req: IncomingMessage, app: Koa | undefined = servedApp) =>
      readSession(choices, req, app),
  }) as SessionMiddleware;
}

function doNothing(): void {}
