import type {} from 'koa';
import { chooseDriver, openKeeper } from '../drivers';
import type { SessionConfig } from './config/config';
import { loadSettings } from './config/load';
import { createMiddleware, type SessionMiddleware } from './middleware';
import type { CI_Session } from './session/ci-session';
import { Version2 } from './session/version2';

export { CookieDriver } from '../drivers/cookie';
export { DatabaseDriver } from '../drivers/database/driver';
export { RedisDriver } from '../drivers/redis/driver';
export { StoreDriver } from '../drivers/store-driver';
export { SessionError } from './model/errors';
export { CI_Session } from './session/ci-session';
export type { SessionConfig } from './config/config';
export type { Settings } from './config/settings';
export type { SessionErrorCode } from './model/errors';
export type { SessionData } from './session/session-data';
export type { ReadOnlySession, SessionMiddleware } from './middleware';
export type { SessionRejection } from './request/app-events';
export type { Deadline, SessionRecord, SessionStore } from './model/store';

declare module 'koa' {
  interface ExtendableContext {
    /** CodeIgniter's Session class, from `app.use(ciSession())`. */
    readonly session: CI_Session;
  }
}

/**
 * Koa middleware that gives each request `ctx.session`. Its settings are the defaults, then those
 * of `config/session.ts`, then `overrides`. A wrong setting throws here.
 */
export function ciSession(overrides?: SessionConfig): SessionMiddleware {
  const settings = loadSettings(overrides, module.exports as object);
  const Driver = chooseDriver(settings);
  return createMiddleware({ Driver, rules: new Version2(settings), keeper: openKeeper(settings) });
}

/** Types the default export of `config/session.ts`. */
export function defineConfig(config: Omit<SessionConfig, 'config_file'>): typeof config {
  return config;
}

export default ciSession;
