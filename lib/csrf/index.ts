import { randomBytes, timingSafeEqual } from 'node:crypto';
import type Koa from 'koa';
import { configError, SessionError } from '../model/errors';
import { requestSessionOf } from '../request/request-session';
import { readOptions, type CsrfOptions, type CsrfSettings } from './options';
import { CookieSecret, SessionSecret, type Secret } from './secret';

/*
 * CodeIgniter's CSRF check. Each visitor has one secret of 32 hex digits, in the session or in a
 * cookie of its own. A form carries a token, which is that secret, or under `tokenRandomize` the
 * secret XORed with a random mask and followed by the mask.
 *
 * What must stay true:
 * - A secret is made only when a page reads `token`, or by `regenerate`. A request that is refused
 *   writes nothing, so it cannot replace a cookie that PHP still knows.
 * - With no secret, no token is right.
 */

export type { CsrfOptions };

/** What a page puts into its forms. It is `ctx.state.csrf`. */
export interface Csrf {
  /** The name of the hidden field. */
  readonly name: string;
  /** The field's value. Reading it gives the visitor a secret, if there is none yet. */
  readonly token: string;
}

const SAFE_METHODS = new Set(['GET', 'HEAD', 'OPTIONS']);
const SECRET_BYTES = 16;
const MASKED_TOKEN = /^[\da-f]{64}$/;

/**
 * Koa middleware that refuses a submission without the right token, as CodeIgniter does. Mount it
 * after `ciSession()` and a body parser.
 *
 * @example
 * app.use(ciSession()).use(bodyParser()).use(ciCsrf({ csrfProtection: 'session' }));
 * // In a page: `<input type="hidden" name="${ctx.state.csrf.name}" value="${ctx.state.csrf.token}">`
 */
export function ciCsrf(options: CsrfOptions): Koa.Middleware & Koa.Middleware<{ csrf: Csrf }> {
  const settings = readOptions(options);
  return async (ctx: Koa.ParameterizedContext, next: Koa.Next): Promise<void> => {
    const secret = openSecret(ctx, settings);
    // This comes first, so that an error page can show the form again.
    ctx.state.csrf = {
      name: settings.tokenName,
      get token(): string {
        const value = secret.read() ?? renew(secret);
        return settings.tokenRandomize ? mask(value) : value;
      },
    } satisfies Csrf;

    if (!SAFE_METHODS.has(ctx.method) && !settings.isExcepted(ctx)) {
      if (!matches(submittedToken(ctx, settings), secret.read())) throw refusal(ctx);
      if (settings.regenerate) renew(secret);
    }
    await next();
  };
}

function openSecret(ctx: Koa.ParameterizedContext, settings: CsrfSettings): Secret {
  const session = requestSessionOf(ctx.session);
  if (!session) {
    throw configError('ciCsrf() needs the session. Put app.use(ciSession()) before it.');
  }
  return settings.csrfProtection === 'session'
    ? new SessionSecret(session, settings)
    : new CookieSecret(ctx, session, settings);
}

function renew(secret: Secret): string {
  const value = randomBytes(SECRET_BYTES).toString('hex');
  secret.write(value);
  return value;
}

/** The form's field, or else the header. It is whatever the client sent, and so of any type. */
function submittedToken(ctx: Koa.ParameterizedContext, settings: CsrfSettings): unknown {
  const { body } = ctx.request as { body?: Record<string, unknown> | null };
  const token = body?.[settings.tokenName] || ctx.get(settings.headerName);
  // Body parsers often pass over other methods, so only a POST shows that there is none.
  const isUnparsed = body === undefined && ctx.method === 'POST' && ctx.request.length !== 0;
  if (token || !isUnparsed || !ctx.is('urlencoded', 'json', 'multipart')) return token;
  throw configError(
    "ciCsrf() cannot read the form's token, because no body parser has run. Put one before it, as " +
      "in app.use(bodyParser()) from '@koa/bodyparser'.",
  );
}

/** Both kinds of token count, whatever `tokenRandomize` is, since each shows that its sender has the secret. */
function matches(token: unknown, secret: string | undefined): boolean {
  if (typeof token !== 'string' || secret === undefined) return false;
  const isMasked = MASKED_TOKEN.test(token);
  const given = Buffer.from(isMasked ? xorHex(token.slice(0, 32), token.slice(32)) : token);
  const expected = Buffer.from(isMasked ? secret.toLowerCase() : secret);
  return given.length === expected.length && timingSafeEqual(given, expected);
}

function mask(secret: string): string {
  const key = randomBytes(SECRET_BYTES).toString('hex');
  return xorHex(secret, key) + key;
}

function xorHex(left: string, right: string): string {
  const rightBytes = Buffer.from(right, 'hex');
  const bytes = Buffer.from(left, 'hex').map((byte, i) => byte ^ rightBytes[i]!);
  return Buffer.from(bytes).toString('hex');
}

/** Koa shows this message to the visitor, and does not log it. */
function refusal(ctx: Koa.ParameterizedContext): SessionError {
  const { body } = ctx.request as { body?: object | null };
  const isUnreadUpload = ctx.is('multipart') && Object.keys(body ?? {}).length === 0;
  const message = isUnreadUpload
    ? "The form's token could not be read. A form with files needs a multipart body parser before ciCsrf()."
    : 'The form has expired. Reload the page and try again.';
  return Object.assign(new SessionError('SESSION_CSRF', message), { expose: true });
}
