import type Koa from 'koa';
import { cookieValues, putSetCookie } from '../http/cookies';
import { beforeWriteHead } from '../http/head';
import { forbidSharedCaching } from '../http/response';
import { SessionError } from '../model/errors';
import type { RequestSession } from '../request/request-session';
import { itemsOf } from '../session/items';
import type { CsrfSettings } from './options';

const DEFAULT_COOKIE_NAME = 'csrf_cookie_name';

/** The place where one visitor's CSRF secret is kept. */
export interface Secret {
  /** Undefined if there is none, or if what is there is no secret. */
  read(): string | undefined;
  write(secret: string): void;
}

function asSecret(value: unknown): string | undefined {
  return typeof value === 'string' && /^[\da-f]{32}$/i.test(value) ? value : undefined;
}

/** A secret that is an item of the session, as in CodeIgniter 4. */
export class SessionSecret implements Secret {
  readonly #key: string;

  constructor(
    private readonly session: RequestSession,
    { tokenName }: CsrfSettings,
  ) {
    this.#key = tokenName;
    // Whoever planted a session before its user's login knows its secret, so that must not outlive it.
    session.site.endedByRegenerate.add(tokenName);
  }

  read(): string | undefined {
    return asSecret(itemsOf(this.session.driver).get('userdata', this.#key));
  }

  write(secret: string): void {
    itemsOf(this.session.driver).set('userdata', this.#key, secret);
  }
}

/** A secret in a cookie of its own, as in every version of CodeIgniter. */
export class CookieSecret implements Secret {
  readonly #name: string;
  #written: string | undefined;

  constructor(
    private readonly ctx: Koa.ParameterizedContext,
    private readonly session: RequestSession,
    private readonly settings: CsrfSettings,
  ) {
    const { prefix } = session.site.settings.otherCookies;
    const { cookieName = DEFAULT_COOKIE_NAME } = settings;
    // An app may have given the default name with its prefix. Any other name gets the prefix even
    // if it starts with it, as in PHP.
    const hasPrefix = cookieName === prefix + DEFAULT_COOKIE_NAME;
    this.#name = hasPrefix ? cookieName : prefix + cookieName;
  }

  read(): string | undefined {
    // Of several cookies with one name, PHP takes the first.
    return this.#written ?? asSecret(cookieValues(this.ctx.headers.cookie, this.#name)[0]);
  }

  write(secret: string): void {
    const { res } = this.ctx;
    if (!res || res.headersSent) {
      throw new SessionError(
        'SESSION_HEADERS_SENT',
        "The CSRF token needs a new cookie, and the response's headers have been sent. Read " +
          'ctx.state.csrf.token before the route starts to write its response.',
      );
    }
    // Koa clears the headers after an error, so the cookie is added only as they leave.
    if (this.#written === undefined) beforeWriteHead(res, () => this.#addHeaders());
    this.#written = secret;
  }

  #addHeaders(): void {
    const { res } = this.ctx;
    const { cacheControl } = this.session.rules;
    putSetCookie(res, [this.#cookieLine()]);
    if (cacheControl && !res.hasHeader('cache-control'))
      res.setHeader('Cache-Control', cacheControl);
    forbidSharedCaching(res);
  }

  /** The cookie that this version of CodeIgniter would set under the session's settings. */
  #cookieLine(): string {
    const { settings } = this.session.site;
    const { maxAge, ...given } = this.settings.cookie;
    const domain = given.domain ?? settings.cookie_domain;
    const path = given.path ?? settings.cookie_path;
    const sameSite = given.sameSite ?? settings.otherCookies.sameSite;
    const isPartitioned = given.partitioned ?? settings.cookie_partitioned;
    const secure = given.secure ?? settings.cookie_secure;
    // Browsers drop these cookies unless they are secure.
    const mustBeSecure =
      sameSite === 'None' || isPartitioned || /^__(Host|Secure)-/i.test(this.#name);

    const parts = [`${this.#name}=${this.#written}`];
    if (path) parts.push(`Path=${path}`);
    if (domain) parts.push(`Domain=${domain}`);
    if (maxAge) {
      parts.push(
        `Max-Age=${maxAge}`,
        `Expires=${new Date(Date.now() + maxAge * 1000).toUTCString()}`,
      );
    }
    if (given.httpOnly ?? settings.otherCookies.isHttpOnly) parts.push('HttpOnly');
    if (mustBeSecure || (secure === 'auto' ? this.ctx.secure : secure)) parts.push('Secure');
    if (isPartitioned) parts.push('Partitioned');
    if (sameSite) parts.push(`SameSite=${sameSite}`);
    if (given.priority) parts.push(`Priority=${given.priority}`);
    return parts.join('; ');
  }
}
