import type { DriverClass, Settings } from '../lib/config/settings';
import { chooseFormat } from '../lib/formats';
import type { Format } from '../lib/formats/format';
import type { RejectionReason } from '../lib/model/state';
import { CI_Session, OPEN_REPOSITORY } from '../lib/session/ci-session';
import { Renewer } from '../lib/storage/renewal';
import {
  reasonToReject,
  type LoadedSession,
  type Repository,
  type RequestInfo,
  type SessionClaim,
} from '../lib/storage/repository';
import type { UserSessions } from '../lib/users/user-sessions';
import { noPhpStoreError, repositoryOn } from './store-driver';

/** Keeps the items in the cookie itself, so it needs no store. */
export class CookieDriver extends CI_Session {
  /** @internal */
  static override readonly [OPEN_REPOSITORY] = function (
    this: unknown,
    settings: Settings,
    users?: UserSessions,
  ): Repository {
    if (settings.sharesPhpSessions) throw noPhpStoreError(settings);
    // Earlier releases let a subclass of this class bring a store, and so it still may.
    const store = (this as DriverClass).openStore?.(settings);
    if (store) return repositoryOn(store, settings, users);
    return new CookieRepository(settings, chooseFormat(settings, { serverSide: false }));
  };
}

/**
 * There is nothing to fetch, store or delete here. The format has checked the cookie's signature
 * before `load()`, and request/outgoing-cookie.ts makes the cookie that the response carries.
 *
 * So parallel writes are not merged. The browser keeps whichever cookie reaches it last.
 */
class CookieRepository implements Repository {
  readonly inCookie = true;
  readonly #renewer: Renewer;

  constructor(
    readonly settings: Settings,
    readonly format: Format,
  ) {
    this.#renewer = new Renewer(settings, { hasGrace: false });
  }

  /** The session is the cookie's own contents, if they have not expired and suit this client. */
  load(cookie: SessionClaim, request: RequestInfo): LoadedSession | RejectionReason {
    // A cookie that only names a record was set by a server-side driver.
    if (cookie.holdsItems === false) return 'malformed';
    const now = this.format.now();
    const reason = reasonToReject(cookie, request.client, this.settings, now);
    if (reason) return reason;
    if (request.isReadOnly) return cookie;
    const renewed = this.#renewer.renewIfDue(cookie, request.client, now);
    return renewed ? { ...cookie, builtIns: renewed.builtIns, isCookieStale: true } : cookie;
  }

  /** The session that this returns becomes the response's cookie, which is what saves it. */
  save(session: LoadedSession): LoadedSession {
    return session;
  }

  recheck(session: LoadedSession): LoadedSession {
    return session;
  }

  /** The response expires the cookie. A copy of it goes on working until its own expiry. */
  end(): boolean {
    return true;
  }
}
