import type { RejectionReason } from '../model/state';
import type { LoadedSession, Repository } from '../storage/repository';
import type { IndexedRepository } from '../users/indexed-repository';
import type { UserIndex } from '../users/user-index';
import type { OldCookie } from './old-cookie';

// The types that the files of this folder share. resolver.ts explains the whole.

/** The event that the app gets when a session has moved. */
export const MOVED = 'session:moved';

/** The set-ups of a site that is moving. */
export interface Move {
  readonly current: Repository;
  /** The repository and the cookie of `sess_previous`. `sess_accept_formats` alone has neither. */
  readonly previous: Repository | undefined;
  readonly oldCookie: OldCookie | undefined;
}

/** Where a session is, during a move. */
export interface Placement {
  repository: Repository;
  /** Whether the browser's cookie is from another set-up than that of `repository`. */
  hasOldCookie?: boolean;
  /** Set while the session is on its way into a cookie. */
  wayBack?: WayBack;
}

export interface PlacedSession extends Placement {
  session: LoadedSession;
}

/** Whether a session fits into a cookie is known only at the save. If not, it stays where it was. */
export interface WayBack {
  readonly repository: Repository;
  /** The session as it was read there. */
  readonly session: LoadedSession;
  /** Loads it there again, this time with any rotation that is due. */
  reload(): Promise<PlacedSession | RejectionReason>;
  /** Call this if the session does go into the cookie. */
  onMoved(): void;
}

/** The index of users' sessions in a repository's store. There is one only under `sess_user_key`. */
export function userIndexOf(repository: Repository): UserIndex | undefined {
  return (repository as Partial<IndexedRepository>).index;
}
