import { end, inCookie, load, save, type Admission } from '../lib/seam';
import { CI_Session } from '../lib/session';
import type { SessionState } from '../lib/state';

/** Keeps the items in the cookie itself, so there is nothing to fetch, store or delete. */
export class CookieDriver extends CI_Session {
  get [inCookie](): boolean {
    return true;
  }

  [load](cookie: SessionState, rules: Admission): SessionState {
    const builtIns = rules.renew(cookie.builtIns);
    return builtIns ? { ...cookie, builtIns } : cookie;
  }

  [save](session: SessionState): SessionState {
    return session;
  }

  [end](): void {}
}
