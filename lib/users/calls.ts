import { argumentError, kindOf } from '../model/errors';
import type { SessionRecord } from '../model/store';
import { isMap } from '../model/values';
import { requestSessionOf } from '../request/request-session';
import type { UserCalls } from './types';
import { toUser } from './user-id';
import type { Selection, UserSessions } from './user-sessions';

/** The middleware's `list()` and `destroy()`. They check their arguments, and `UserSessions` does the work. */
export function createUserCalls(sessions: UserSessions): UserCalls {
  return {
    list: async (userId: unknown, current?: unknown) =>
      sessions.list(readUser(userId, 'list'), readSession(current, "list()'s second argument")),
    destroy: async (userId: unknown, options: unknown = {}) =>
      sessions.destroy(readUser(userId, 'destroy'), readSelection(options)),
  };
}

function readUser(userId: unknown, call: string): string {
  const user = toUser(userId);
  if (user !== undefined) return user;
  const given =
    userId === '' ? 'an empty string' : typeof userId === 'number' ? userId : kindOf(userId);
  throw argumentError(
    `${call}() takes a user's ID, as a number or a string that is not empty, and got ${given}. ` +
      'Check first that the user is signed in.',
  );
}

/** A mistake here must not turn into "end all sessions", so anything unexpected throws. */
function readSelection(options: unknown): Selection {
  const isKnown = (name: string): boolean => name === 'except' || name === 'only';
  if (!isMap(options) || requestSessionOf(options) || !Object.keys(options).every(isKnown)) {
    throw argumentError(
      "destroy()'s second argument must be { except: ctx.session } or { only: handle }.",
    );
  }
  if ('only' in options && typeof options.only !== 'string') {
    throw argumentError(`only must be a handle from list(), not ${kindOf(options.only)}.`);
  }
  return {
    except: readSession(options.except, 'except'),
    only: options.only as string | undefined,
  };
}

/** The record of a `ctx.session`. A session that has not been stored yet has none. */
function readSession(session: unknown, what: string): SessionRecord | undefined {
  if (session === undefined) return undefined;
  const requestSession = requestSessionOf(session);
  if (requestSession) return requestSession.pending?.session.record;
  throw argumentError(
    `${what} must be ctx.session, or a session from read(), not ${kindOf(session)}.`,
  );
}
