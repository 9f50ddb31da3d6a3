import { mkdirSync } from 'node:fs';
import { join } from 'node:path';
import { ciSession, type SessionConfig } from 'koa-ci-session';

function inFiles(): SessionConfig {
  const folder = process.env.SESSION_FOLDER || join(__dirname, '.sessions');
  mkdirSync(folder, { recursive: true, mode: 0o700 });
  return { sess_driver: 'files', sess_save_path: folder };
}

/** The other settings come from config/session.ts, which picks the database if there is one. */
export const sessions = ciSession({
  sess_user_key: 'username',
  ...(process.env.DATABASE_URL ? {} : inFiles()),
});
