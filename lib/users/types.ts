import type { ReadOnlySession, Session } from '../session/session-types';

/** The value of the item that `sess_user_key` names. 7 and '7' are the same user. */
export type UserId = string | number;

/** One of a user's sessions, as `list()` gives it. */
export interface UserSession {
  /** Names the session for `destroy()`. It outlasts ID changes, opens nothing, and is safe in a page. */
  handle: string;
  /** The address from which the user signed in. */
  ip_address: string;
  /** The User-Agent header of that login. Any visitor can choose it, so escape it. */
  user_agent: string;
  /** When the user signed in, in Unix seconds. */
  created: number;
  /** When it was last used, in Unix seconds. This may be up to `sess_time_to_update` behind. */
  last_activity: number;
  /** Whether it is the session that was passed to `list()`. */
  is_current: boolean;
}

/** Which of a user's sessions `destroy()` ends. With no option, it ends them all. */
export interface DestroyOptions {
  /** A session to spare, as a rule `ctx.session`. */
  except?: Session | ReadOnlySession | undefined;
  /** The handle of the one session to end, from `list()`. */
  only?: string;
}

/** The calls of the middleware that need `sess_user_key`. */
export interface UserCalls {
  /**
   * A user's live sessions, most recently used first. Pass `ctx.session` to have it marked with
   * `is_current`. It needs `sess_user_key`. A session from before that was set is listed after its
   * next request.
   *
   * @example
   * const devices = await sessions.list(userId, ctx.session);
   */
  list(userId: UserId, current?: Session | ReadOnlySession): Promise<UserSession[]>;
  /**
   * Ends a user's sessions, and resolves to how many. It needs `sess_user_key`.
   *
   * @example
   * await sessions.destroy(userId); // the account is disabled
   * await sessions.destroy(userId, { except: ctx.session }); // its password has changed
   * await sessions.destroy(userId, { only: handle }); // "sign out this device"
   */
  destroy(userId: UserId, options?: DestroyOptions): Promise<number>;
}
