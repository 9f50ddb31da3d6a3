import type { ByVersion } from '../config/version';
import type { CI_Session, Exactly, Identified } from './ci-session';
import type { CommonCalls } from './common-calls';
import type { SessionData } from './session-data';

// The types of ctx.session and of what read() gives.

type AnyProperties = {
  [K in keyof SessionData as Exclude<K, keyof CI_Session>]?: SessionData[K] | undefined;
};

/** An instance of a subclass has no index signature, and could not be cast to or from one. */
type NamedProperties = {
  [K in keyof AnyProperties as Record<never, 1> extends Record<K, 1> ? never : K]: AnyProperties[K];
};

/**
 * Under version 2 a subclass may have members named like the common calls, so `CI_Session` only
 * reserves their names. This side of the union keeps `ctx.session as MySession` compiling.
 */
interface Castable extends CI_Session {
  [name: Exactly<'get_userdata'>]: CommonCalls['get_userdata'];
  [name: Exactly<'update_userdata'>]: CommonCalls['update_userdata'];
  [name: Exactly<'regenerate'>]: CommonCalls['regenerate'];
  [name: Exactly<'save'>]: CommonCalls['save'];
  readonly [name: Exactly<'session_id'>]: string;
}

/** The type of `ctx.session`: the declared version's calls, and `SessionData` as properties. */
export type Session = ByVersion<
  ((CI_Session & CommonCalls & Identified) | Castable) & Omit<NamedProperties, 'session_id'>,
  CI_Session & AnyProperties
>;

type ReadingCall =
  | ('userdata' | 'has_userdata' | 'all_userdata' | 'flashdata' | 'tempdata')
  | ByVersion<never, 'get_userdata' | 'get_flash_keys' | 'get_temp_keys'>
  | ByVersion<never, never, 'get' | 'has' | `get${'Flash' | 'Temp'}${'data' | 'Keys'}`>;

/** The calls of a session that only read, and its items as read-only properties. */
export type ReadOnlySession = Pick<CI_Session, ReadingCall> &
  Readonly<ByVersion<NamedProperties, Identified & AnyProperties>>;
