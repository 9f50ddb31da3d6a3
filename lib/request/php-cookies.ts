import { MAX_COOKIE_SIZE } from '../http/cookies';
import { warnOnce } from '../model/warnings';

/*
 * Koa may stand beside a live CodeIgniter site with one setting wrong. It then cannot find the
 * session of PHP's cookie. A new cookie of ours would replace PHP's, and sign the user out of the
 * site that works. So a cookie that looks like PHP's is left alone until a route writes.
 */

/** The session cookies of CodeIgniter, which the browser sends URL-encoded. */
const PHP_COOKIES = [
  // Versions 3 and 4 send a bare ID.
  /^(?:[\da-z,-]|%2c){22,256}$/i,
  // Version 2 sends a serialized array, or with encryption, base64.
  /^a(?::|%3a)\d/i,
  /^(?:[\da-z+/=]|%2b|%2f|%3d){86}/i,
];

/** By how many the cookies that were not found must outnumber those that were, for a warning. */
const MISSES_FOR_WARNING = 10;

export function mayBePhpCookie(value: string): boolean {
  return value.length <= MAX_COOKIE_SIZE && PHP_COOKIES.some((pattern) => pattern.test(value));
}

/** Tells a wrong setting from the odd cookie whose session has expired, and warns of it. */
export class PhpCookieMisses {
  #excess = 0;

  noteFound(): void {
    if (this.#excess > 0) this.#excess--;
  }

  noteMissed(cookieName: string): void {
    this.#excess++;
    if (this.#excess < MISSES_FOR_WARNING) return;
    warnOnce(
      this,
      'SESSION_NOT_SHARED',
      `Requests keep bringing a cookie named ${cookieName} that looks like CodeIgniter's, and its ` +
        'session cannot be found. If a PHP site should share its logins with this app, a setting is ' +
        'wrong. To learn which, run: npx ci-session check <URL of a PHP page that starts a session>',
    );
  }
}
