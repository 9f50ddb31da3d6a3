import { scopeOf } from '../config/previous';
import type { Settings } from '../config/settings';
import type { OpenedCookie } from '../formats/format';
import { scopeTag } from '../formats/native/payload';
import type { Client } from '../http/client';
import { cookieValues } from '../http/cookies';

/** The cookie of the previous set-up, where its name, domain or path is not ours. */
export class OldCookie {
  /** Whether it has our name, so that a request does not show which of the two it brings. */
  readonly isTwin: boolean;
  readonly #hasOtherScope: boolean;
  /** What our own cookies say of their scope. CodeIgniter's formats have no room for it. */
  readonly #tag: string | undefined;

  constructor(
    private readonly current: Settings,
    readonly settings: Settings,
  ) {
    this.#hasOtherScope = scopeOf(settings) !== scopeOf(current);
    this.isTwin = this.#hasOtherScope && settings.cookieName === current.cookieName;
    this.#tag = current.sess_format === 'native' ? scopeTag(current) : undefined;
  }

  /** Whether a cookie that counts now was set under the old scope. */
  isThis(cookie: OpenedCookie | string): boolean {
    return this.#tag !== undefined && (typeof cookie === 'string' || cookie.scopeTag !== this.#tag);
  }

  /** Whether a response that sets or expires our cookie should expire this one. */
  isDue(client: Client, occasion: 'logout' | 'move' | 'other'): boolean {
    if (this.isTwin && !this.#tag) return true;
    if (this.#hasOtherScope && occasion !== 'other') return true;
    const { cookieName } = this.settings;
    if (cookieName === this.current.cookieName && !this.isTwin) return false;
    return cookieValues(client.cookieHeader(), cookieName).length > (this.isTwin ? 1 : 0);
  }

  /** Whether the browser may have it, and not send it here. */
  isOutOfSight(client: Client): boolean {
    return (
      this.#hasOtherScope &&
      !client.isWithin(this.settings.cookie_domain, this.settings.cookie_path)
    );
  }
}
