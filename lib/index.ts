import type {} from 'koa';
import { chooseDriver } from '../drivers';
import { openSetUps } from '../drivers/repositories';
import type { SessionConfig } from './config/config';
import { loadSettings } from './config/load';
import type { ByVersion } from './config/version';
import { createMiddleware, type SessionMiddleware } from './middleware';
import type { Session } from './session/session-types';
import { chooseRules } from './session/versions';

export { CookieDriver } from '../drivers/cookie';
export { DatabaseDriver } from '../drivers/database/driver';
export { FilesDriver } from '../drivers/files/driver';
export { RedisDriver } from '../drivers/redis/driver';
export { StoreDriver } from '../drivers/store-driver';
export { SessionError } from './model/errors';
export { CI_Session } from './session/ci-session';
export type { SessionConfig } from './config/config';
export type { Settings } from './config/settings';
export type { SessionErrorCode } from './model/errors';
export type { SessionData } from './session/session-data';
export type { ReadOnlySession, Session } from './session/session-types';
export type { SessionVersion } from './config/version';
export type { SessionMiddleware } from './middleware';
export type { SessionRejection } from './request/app-events';
export type { Deadline, InsertHints, SessionRecord, SessionStore } from './model/store';

declare module 'koa' {
  interface ExtendableContext {
    /** CodeIgniter's Session class, from `app.use(ciSession())`. */
    readonly session: Session;
  }
}

/**
 * Koa middleware that gives each request `ctx.session`. Its settings are the defaults, then those
 * of `config/session.ts`, then `overrides`. A wrong setting throws here.
 */
export function ciSession(overrides?: SessionConfig): SessionMiddleware {
  const settings = loadSettings(overrides, module.exports as object);
  const Driver = chooseDriver(settings);
  return createMiddleware({ Driver, rules: chooseRules(settings), ...openSetUps(settings) });
}

/** Types the default export of `config/session.ts`. */
export function defineConfig(
  config: Omit<SessionConfig, 'config_file'> &
    ByVersion<unknown, { ci_version: 3 }, { ci_version: 4 }>,
): typeof config {
  return config;
}

export default ciSession;
