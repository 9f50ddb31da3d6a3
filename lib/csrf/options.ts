import type Koa from 'koa';
import { flag, oneOf, seconds, text, throwInvalid } from '../config/readers';
import { configError } from '../model/errors';
import { isMap } from '../model/values';

type ContextTest = (ctx: Koa.ParameterizedContext) => boolean;

/** The options of `ciCsrf()`, under the names in CodeIgniter 4's `Config/Security.php`. */
export interface CsrfOptions {
  /** Where the visitor's secret is kept. CodeIgniter 2 and 3 keep it in a cookie. */
  csrfProtection: 'session' | 'cookie';
  /** Whether each token is masked afresh. Default: false. */
  tokenRandomize?: boolean | undefined;
  /** The name of the form's field, and of the session's item. Default: `'csrf_test_name'`. */
  tokenName?: string | undefined;
  /** The header that may carry the token in place of the field. Default: `'X-CSRF-TOKEN'`. */
  headerName?: string | undefined;
  /** The cookie's name. The session's `cookie_prefix` goes before it. Default: `'csrf_cookie_name'`. */
  cookieName?: string | undefined;
  /** Attributes of a new cookie, in place of those that follow from the session's settings. */
  cookieOptions?: CookieOptions | undefined;
  /** How many seconds a new cookie lasts. 0 is until the browser closes. Default: 7200. */
  expires?: number | undefined;
  /** Whether each accepted submission gets a new secret. Default: false. */
  regenerate?: boolean | undefined;
  /**
   * The requests that are not checked: patterns for whole paths, as in CodeIgniter 3's
   * `csrf_exclude_uris`, or a function. Default: `[]`.
   *
   * @example
   * except: ['payments/notify', 'api/.*']
   */
  except?: readonly string[] | ContextTest | undefined;
}

/** These have the names and units of Koa's `ctx.cookies.set()`. */
interface CookieOptions {
  domain?: string | undefined;
  path?: string | undefined;
  /** In milliseconds. It comes before the option `expires`. */
  maxAge?: number | undefined;
  secure?: boolean | undefined;
  httpOnly?: boolean | undefined;
  /** `true` is `'strict'`, and `false` leaves the attribute out. */
  sameSite?: 'strict' | 'lax' | 'none' | 'Strict' | 'Lax' | 'None' | boolean | undefined;
  partitioned?: boolean | undefined;
  priority?: 'low' | 'medium' | 'high' | undefined;
  /** A response never has two of these cookies, whatever this is. */
  overwrite?: boolean | undefined;
  /** PHP cannot sign the cookie, so this must be false. */
  signed?: false | undefined;
}

/** The options, checked and with their defaults. */
export interface CsrfSettings {
  readonly csrfProtection: 'session' | 'cookie';
  readonly tokenRandomize: boolean;
  readonly tokenName: string;
  readonly headerName: string;
  readonly cookieName: string | undefined;
  readonly cookie: CookieAttributes;
  readonly regenerate: boolean;
  readonly isExcepted: ContextTest;
}

/** An attribute that is undefined follows from the session's settings. `maxAge` is in seconds here. */
interface CookieAttributes extends Omit<CookieOptions, 'sameSite' | 'priority'> {
  sameSite: string | undefined;
  priority: string | undefined;
}

type Reader<T> = (value: unknown, name: string) => T;

const readName = text({
  default: '',
  pattern: /^[\w!#$%*+.^|~-]{1,256}$/,
  expected: 'a name made of letters, digits and !#$%*+-.^_|~',
});
const readAttribute = text({
  default: '',
  pattern: /^[!-:<-~]*$/,
  expected: "URL-encoded text with no ';'",
});
const readFlag = flag({ default: false });
const readSeconds = seconds({ default: 7200 });

export function readOptions(given: unknown): CsrfSettings {
  const all = isMap(given) ? given : {};
  const { csrfProtection, tokenRandomize, tokenName, headerName, cookieName, ...more } = all;
  const { cookieOptions = {}, expires, regenerate, except = [], ...unknown } = more;
  if (csrfProtection !== 'session' && csrfProtection !== 'cookie') {
    throw configError(
      "ciCsrf() needs the option csrfProtection, as 'session' or 'cookie'. Beside CodeIgniter 2 or 3 it " +
        "is 'cookie', and beside 4 it is the site's $csrfProtection. With no PHP, use 'session'.",
    );
  }
  refuseUnknown(unknown, '');
  return {
    csrfProtection,
    tokenRandomize: readFlag(tokenRandomize, 'tokenRandomize'),
    tokenName: readName(tokenName ?? 'csrf_test_name', 'tokenName'),
    headerName: readName(headerName ?? 'X-CSRF-TOKEN', 'headerName'),
    cookieName: cookieName === undefined ? undefined : readName(cookieName, 'cookieName'),
    cookie: readCookieOptions(cookieOptions, readSeconds(expires, 'expires')),
    regenerate: readFlag(regenerate, 'regenerate'),
    isExcepted: readExcept(except),
  };
}

function readCookieOptions(given: unknown, expires: number): CookieAttributes {
  if (!isMap(given)) throwInvalid('cookieOptions', given, 'an object');
  const { domain, path, maxAge, secure, httpOnly, sameSite, ...more } = given;
  const { partitioned, priority, signed, overwrite, ...unknown } = more;
  refuseUnknown(unknown, 'cookieOptions.');
  if (signed) throw configError('cookieOptions.signed must be false, since PHP signs no cookie.');
  ifGiven('overwrite', overwrite, readFlag);
  return {
    domain: ifGiven('domain', domain, readAttribute),
    path: ifGiven('path', path, readAttribute),
    maxAge: ifGiven('maxAge', maxAge, readMilliseconds) ?? expires,
    secure: ifGiven('secure', secure, readFlag),
    httpOnly: ifGiven('httpOnly', httpOnly, readFlag),
    sameSite: ifGiven('sameSite', sameSite, readSameSite),
    partitioned: ifGiven('partitioned', partitioned, readFlag),
    priority: ifGiven('priority', priority, oneOf('Low', 'Medium', 'High')),
  };
}

function ifGiven<T>(name: string, value: unknown, read: Reader<T>): T | undefined {
  return value === undefined ? undefined : read(value, `cookieOptions.${name}`);
}

function readSameSite(value: unknown, name: string): string {
  if (typeof value === 'boolean') return value ? 'Strict' : '';
  return oneOf('Strict', 'Lax', 'None')(value, name);
}

/** It gives seconds. */
function readMilliseconds(value: unknown, name: string): number {
  const isValid = typeof value === 'number' && value >= 0 && value < 2 ** 41;
  return isValid ? Math.ceil(value / 1000) : throwInvalid(name, value, 'a number of milliseconds');
}

function refuseUnknown(options: object, prefix: string): void {
  const [name] = Object.keys(options);
  if (name === undefined) return;
  throw configError(`ciCsrf() has no option ${prefix}${name}. docs/forms.md lists the options.`);
}

function readExcept(given: unknown): ContextTest {
  if (typeof given === 'function') return (ctx) => requireAnswer((given as ContextTest)(ctx));
  const isList = Array.isArray(given) && given.every((entry) => typeof entry === 'string');
  if (!isList)
    throwInvalid('except', given, "a list of strings like 'api/.*', or a function of ctx");
  const patterns = given.map(toPattern);
  return (ctx) => {
    const path = uriString(ctx.path);
    return patterns.some((pattern) => pattern.test(path));
  };
}

/** A promise would count as true, and turn the check off for every request. */
function requireAnswer(answer: unknown): boolean {
  if (typeof (answer as Partial<Promise<unknown>> | undefined)?.then !== 'function')
    return !!answer;
  Promise.resolve(answer).catch(() => {});
  throw configError(
    "The function in ciCsrf()'s except returned a promise. It must return true or false, and so cannot be async.",
  );
}

/** As in CodeIgniter 3, a pattern must match the whole path, in any letter case. */
function toPattern(source: string): RegExp {
  // Only this flag knows \p{L}, but it refuses escapes such as \- that PHP allows.
  const flags = /\\p\{/i.test(source) ? 'iu' : 'i';
  try {
    const pattern = new RegExp(source.replace(/^\/(?=.)|(?<=[^\\])\/$/g, ''), flags);
    return new RegExp(`^(?:${pattern.source})$`, flags);
  } catch {
    throw configError(
      `${JSON.stringify(source)} in ciCsrf()'s except is not a regular expression. For all paths ` +
        "below one, write 'api/.*'.",
    );
  }
}

/** The path as CodeIgniter matches it: decoded, and with no slash at either end. */
function uriString(path: string): string {
  const trimmed = path.replace(/^\//, '').replace(/\/$/, '');
  try {
    // Unlike decodeURIComponent(), this leaves %2F, which a router does not take for a slash either.
    return decodeURI(trimmed);
  } catch {
    return trimmed;
  }
}
