import type {} from 'koa';
import type { SessionConfig } from './config/config';
import { loadSettings } from './config/load';
import { chooseDriver } from './drivers';
import { createMiddleware, type SessionMiddleware } from './middleware';
import { Runtime } from './runtime';
import type { CI_Session } from './session';

export { CookieDriver } from '../drivers/cookie';
export { DatabaseDriver } from '../drivers/database';
export { RedisDriver } from '../drivers/redis';
export { StoreDriver } from '../drivers/store';
export { SessionError } from './errors';
export { CI_Session } from './session';
export type { SessionConfig } from './config/config';
export type { Settings } from './config/settings';
export type { SessionErrorCode } from './errors';
export type { SessionData } from './items';
export type { ReadOnlySession, SessionMiddleware } from './middleware';
export type { SessionRejection } from './observer';
export type { Deadline, SessionRecord, SessionStore } from './store/contract';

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
  const settings = loadSettings(overrides);
  return createMiddleware(new Runtime(settings, chooseDriver(settings)));
}

/** Types the default export of `config/session.ts`. */
export function defineConfig(config: Omit<SessionConfig, 'config_file'>): typeof config {
  return config;
}

export default ciSession;
