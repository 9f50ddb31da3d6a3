import type {} from 'koa';
import type { SessionConfig } from './config/config';
import { loadSettings } from './config/load';
import type { ByVersion } from './config/version';
import { createMiddleware, type SessionMiddleware } from './middleware';
import type { SessionData } from './session/session-data';
import type { ContextSession } from './session/session-types';
import { openSite } from './site';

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
export type { SessionData, SessionFlashdata, SessionTempdata } from './session/session-data';
export type { ReadOnlySession, Session } from './session/session-types';
export type { SessionVersion } from './config/version';
export type { SessionMiddleware } from './middleware';
export type { DestroyOptions, UserSession } from './users/types';
export type { SessionRejection } from './request/app-request';
export type { Deadline, InsertHints, SessionRecord, SessionStore } from './model/store';

declare module 'koa' {
  interface ExtendableContext {
    /** CodeIgniter's Session class, from `app.use(ciSession())`. */
    readonly session: ContextSession;
  }
}

/**
 * Koa middleware that gives each request `ctx.session`. Its settings are the defaults, then those
 * of `config/session.ts`, then `overrides`. A wrong setting throws here.
 *
 * @example
 * const sessions = ciSession();
 * app.use(sessions);
 * await sessions.ready();
 */
export function ciSession(overrides?: SessionConfig): SessionMiddleware {
  // A config file that imports this package gets these exports, and not a second copy of them.
  const settings = loadSettings(overrides, module.exports as object);
  return createMiddleware(openSite(settings));
}

/**
 * Gives types to the default export of `config/session.ts`. It returns its argument unchanged.
 *
 * @example
 * export default defineConfig({ encryption_key: process.env.CI_ENCRYPTION_KEY });
 */
export function defineConfig(
  config: Omit<SessionConfig, 'config_file'> & {
    // This spells out `Key`, which is not exported and so cannot be named in an app's declarations.
    sess_user_key?: keyof SessionData | (string & {}) | null | undefined;
  } & ByVersion<unknown, { ci_version: 3 }, { ci_version: 4 }>,
): typeof config {
  return config;
}

export default ciSession;
