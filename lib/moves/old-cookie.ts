import { scopeOf } from '../config/previous';
import type { Settings } from '../config/settings';
import type { OpenedCookie } from '../formats/format';
import { scopeTag } from '../formats/native/payload';
import type { Client } from '../http/client';
import { cookieValues } from '../http/cookies';

/** The cookie of the previous set-up. A cookie's scope is its domain and its path. */
export class OldCookie {
  /** Whether it has our name and another scope. A request then does not show which one it brings. */
  readonly differsOnlyInScope: boolean;
  readonly #hasOtherScope: boolean;
  /** What our own cookies say of their scope. CodeIgniter's formats have no room for it. */
  readonly #tag: string | undefined;

  constructor(
    private readonly current: Settings,
    readonly settings: Settings,
  ) {
    this.#hasOtherScope = scopeOf(settings) !== scopeOf(current);
    this.differsOnlyInScope = this.#hasOtherScope && settings.cookieName === current.cookieName;
    this.#tag = current.sess_format === 'native' ? scopeTag(current) : undefined;
  }

  /** Whether a cookie with our name was set under the old scope, or cannot be opened at all. */
  matches(cookie: OpenedCookie | 'malformed' | 'signature'): boolean {
    return this.#tag !== undefined && (typeof cookie === 'string' || cookie.scopeTag !== this.#tag);
  }

  /**
   * Whether a response that sets or expires our cookie should expire this one. `isLeavingIt` says
   * that the session has just moved, or that the user is signing out.
   */
  shouldExpire(client: Client, { isLeavingIt }: { isLeavingIt: boolean }): boolean {
    const cannotBeToldApart = this.differsOnlyInScope && !this.#tag;
    if (cannotBeToldApart || (this.#hasOtherScope && isLeavingIt)) return true;
    const { cookieName } = this.settings;
    const count = cookieValues(client.cookieHeader(), cookieName).length;
    if (cookieName !== this.current.cookieName) return count > 0;
    return this.differsOnlyInScope && count > 1;
  }

  /** Whether the browser may have this cookie, and not send it to the URL of this request. */
  mayBeWithheld(client: Client): boolean {
    return (
      this.#hasOtherScope &&
      !client.isWithin(this.settings.cookie_domain, this.settings.cookie_path)
    );
  }
}
