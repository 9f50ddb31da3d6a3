import { mkdirSync } from 'node:fs';
import { join } from 'node:path';
import { ciSession, type SessionConfig } from 'koa-ci-session';
import type { Notice } from './notices';

declare module 'koa-ci-session' {
  interface SessionData {
    username: string;
    [quantity: `cart:${string}`]: number;
    was_revoked: true;
  }
  interface SessionFlashdata {
    notice: Notice;
  }
  interface SessionTempdata {
    last_order: number;
  }
}

function inFiles(): SessionConfig {
  const folder = process.env.SESSION_FOLDER || join(__dirname, '.sessions');
  mkdirSync(folder, { recursive: true, mode: 0o700 });
  return { sess_driver: 'files', sess_save_path: folder };
}

/** The other settings come from config/session.ts, which picks the database if there is one. */
export const sessions = ciSession({
  sess_user_key: 'username',
  // Otherwise each update of the browser would end "Remember me".
  sess_match_useragent: false,
  // A visitor's forms take turns, so two checkouts cannot both find the cart full.
  sess_lock: (ctx) => ctx.method === 'POST',
  ...(process.env.DATABASE_URL ? {} : inFiles()),
});
