import type { ByVersion } from '../config/version';
import type { CI_Session, HasSessionId, IndexKey } from './ci-session';
import type { CommonCalls, LifetimeCalls } from './common-calls';
import type { SessionData } from './session-data';

/** The items of `SessionData` as optional properties, except those named like a member. */
type ItemProperties = {
  [K in keyof SessionData as Exclude<K, keyof CI_Session>]?: SessionData[K] | undefined;
};

/**
 * `ItemProperties` without any index signature that `SessionData` declares. A subclass has no such
 * signature, so TypeScript would refuse a cast between the subclass and `Session`.
 */
type NamedItemProperties = {
  [
    K in keyof ItemProperties as Record<never, 1> extends Record<K, 1> ? never : K
  ]: ItemProperties[K];
};

/** The side of the union that can be cast to a subclass with its own `set_expiration`. */
interface CastableInEveryVersion extends CI_Session {
  [name: IndexKey<'set_expiration'>]: LifetimeCalls['set_expiration'];
}

/**
 * Under version 2 a subclass may have members named like the common calls, so `CI_Session` only
 * reserves their names. This side of the union keeps `ctx.session as MySession` compiling.
 */
interface CastableSession extends CastableInEveryVersion {
  [name: IndexKey<'get_userdata'>]: CommonCalls['get_userdata'];
  [name: IndexKey<'update_userdata'>]: CommonCalls['update_userdata'];
  [name: IndexKey<'regenerate'>]: CommonCalls['regenerate'];
  [name: IndexKey<'save'>]: CommonCalls['save'];
  readonly [name: IndexKey<'session_id'>]: string;
}

/**
 * A session, such as `ctx.session`. It has the calls of the version that `SessionVersion` declares, and
 * the items of `SessionData` as properties. A missing item's property is `undefined`.
 *
 * @example
 * function isSignedIn(session: Session): boolean {
 *   return session.has_userdata('user_id');
 * }
 */
export type Session = ByVersion<
  ((CI_Session & CommonCalls & LifetimeCalls & HasSessionId) | CastableSession) &
    Omit<NamedItemProperties, 'session_id'>,
  // An interface may extend this, so it must not become a union.
  CI_Session & ItemProperties
>;

/** The type of `ctx.session`: a `Session` on which the argument of `set_expiration()` is checked. */
export type ContextSession = ByVersion<
  Session,
  ((CI_Session & LifetimeCalls) | CastableInEveryVersion) & ItemProperties
>;

/** The names of the calls that change nothing, in the declared version. */
type ReadingCall =
  | ('userdata' | 'has_userdata' | 'all_userdata' | 'flashdata' | 'tempdata')
  | ByVersion<never, 'get_userdata' | 'get_flash_keys' | 'get_temp_keys'>
  | ByVersion<never, never, 'get' | 'has' | `get${'Flash' | 'Temp'}${'data' | 'Keys'}`>;

/**
 * The session that the middleware's `read()` returns. It has only the calls that read, and its
 * items are read-only properties.
 *
 * @example
 * const session = await sessions.read(req); // null if the request has no session
 * const userId = session?.userdata('user_id');
 */
export type ReadOnlySession = Pick<CI_Session, ReadingCall> &
  Readonly<ByVersion<NamedItemProperties, HasSessionId & ItemProperties>>;
