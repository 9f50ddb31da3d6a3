import type { Settings } from '../config/settings';
import type { Format, OpenedCookie } from '../formats/format';
import type { RejectionReason } from '../model/state';
import type { LoadedSession, Repository } from './repository';
import type { RequestInfo } from './request-info';
import { Renewer } from './renewal';
import { reasonToReject } from './session-checks';

/**
 * Sessions that live in their cookie. There is nothing to fetch, store or delete: a session is
 * saved when the response carries its new cookie, and ended when the response expires it. So parallel
 * writes are not merged here. The browser keeps whichever cookie reaches it last.
 */
export class CookieRepository implements Repository {
  readonly inCookie = true;
  readonly #renewer: Renewer;

  constructor(
    readonly settings: Settings,
    readonly format: Format,
  ) {
    this.#renewer = new Renewer(settings, { hasGrace: false });
  }

  load(cookie: OpenedCookie, request: RequestInfo): LoadedSession | RejectionReason {
    // A cookie that only names a record was set by a server-side driver.
    if (cookie.holdsItems === false) return 'malformed';
    const now = this.format.now();
    const reason = reasonToReject(cookie, request.client, this.settings, now);
    if (reason) return reason;
    if (request.isReadOnly) return cookie;
    const renewed = this.#renewer.renewIfDue(cookie, request.client, now);
    return renewed ? { ...cookie, builtIns: renewed.builtIns, isCookieStale: true } : cookie;
  }

  save(session: LoadedSession): LoadedSession {
    return session;
  }

  end(): boolean {
    return true;
  }
}
