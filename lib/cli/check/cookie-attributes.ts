// Compares the name and the attributes of the site's cookie with those that Koa would send.
import { cookieMaxAge } from '../../model/expiry';
import type { Config, Fix } from './config';
import type { FirstVisit } from './site';
import { normalizeDomain, type SiteCookie } from './set-cookie';

export function compareAttributes(config: Config, { cookie, page }: FirstVisit): Fix[] {
  return [
    ...compareName(config, cookie),
    ...compareLifetime(config, cookie),
    ...compareScope(config, cookie),
    ...compareSameSite(config, cookie),
    ...compareSecure(config, cookie, page.url),
    ...compareHttpOnly(config, cookie),
  ];
}

function compareName({ settings }: Config, { name }: SiteCookie): Fix[] {
  if (name === settings.cookieName) return [];
  const reason = `The site's session cookie is named ${name}.`;
  const prefix = settings.cookie_prefix;
  if (name.startsWith(prefix) && name !== prefix) {
    return [{ setting: 'sess_cookie_name', value: name.slice(prefix.length), reason }];
  }
  const fixes = [{ setting: 'cookie_prefix', value: '', reason }];
  if (name === settings.sess_cookie_name) return fixes;
  return [...fixes, { setting: 'sess_cookie_name', value: name, reason }];
}

function compareLifetime(config: Config, cookie: SiteCookie): Fix[] {
  const { settings } = config;
  const { lifetime, lifetimeError } = cookie;
  if (lifetime === undefined) return requireNoLifetime(config);

  const fixes: Fix[] = [];
  const excess = settings.sess_expiration - lifetime;
  if (settings.leavesExpiryToPhp || excess < 0 || excess > lifetimeError) {
    const wholeMinutes = Math.ceil(lifetime / 60) * 60;
    const value = wholeMinutes - lifetime <= lifetimeError ? wholeMinutes : lifetime;
    const reason = "The site's cookie lasts that many seconds.";
    fixes.push({ setting: 'sess_expiration', value, reason });
  }
  if (config.with(fixes).settings.sess_expire_on_close) {
    const reason = settings.sharesPhpSessions
      ? "The site's cookie outlives the browser: CodeIgniter 3 ignores this setting when " +
        'sess_expiration is set, and 4 does not have it.'
      : "The site's cookie outlives the browser.";
    fixes.push({ setting: 'sess_expire_on_close', value: false, reason });
  }
  return fixes;
}

function requireNoLifetime({ settings }: Config): Fix[] {
  const reason = "The site's cookie lasts until the browser closes.";
  if (settings.sharesPhpSessions) {
    // With sess_expire_on_close alone, Koa would end sessions that php.ini may keep for longer.
    if (settings.leavesExpiryToPhp) return [];
    return [{ setting: 'sess_expiration', value: 0, reason }];
  }
  if (cookieMaxAge(settings) === undefined) return [];
  return [{ setting: 'sess_expire_on_close', value: true, reason }];
}

function compareScope({ settings }: Config, cookie: SiteCookie): Fix[] {
  const reason = "The site's cookie has that, and a browser would keep Koa's as a second cookie.";
  const fixes: Fix[] = [];
  const path = settings.sharesPhpSessions && !cookie.hasPath ? '' : cookie.path;
  if (path !== settings.cookie_path) {
    fixes.push({ setting: 'cookie_path', value: path, reason });
  }
  if (cookie.domain !== normalizeDomain(settings.cookie_domain)) {
    fixes.push({ setting: 'cookie_domain', value: cookie.domain, reason });
  }
  if (cookie.isPartitioned !== settings.cookie_partitioned) {
    fixes.push({ setting: 'cookie_partitioned', value: cookie.isPartitioned, reason });
  }
  return fixes;
}

function compareSameSite({ settings, given }: Config, { sameSite }: SiteCookie): Fix[] {
  const value = sameSite ?? 'Lax';
  if (value === settings.cookie_samesite) return [];
  const usesSessName = given.sess_samesite || settings.sess_format === 'ci3';
  const setting = usesSessName ? 'sess_samesite' : 'cookie_samesite';
  const reason = sameSite
    ? "The site's cookie has that."
    : "The site's cookie has no SameSite, which most browsers take as Lax.";
  return [{ setting, value, reason }];
}

function compareHttpOnly({ settings }: Config, { isHttpOnly }: SiteCookie): Fix[] {
  if (settings.cookie_httponly || !isHttpOnly) return [];
  const reason = "The site's cookie is hidden from scripts.";
  return [{ setting: 'cookie_httponly', value: true, reason }];
}

/** A cookie that is more secure than PHP's is a mistake only where a browser would refuse it. */
function compareSecure({ settings, given }: Config, cookie: SiteCookie, url: URL): Fix[] {
  const needsSecure = cookie.isSecure || cookie.sameSite === 'None';
  if (needsSecure && settings.cookie_secure === false) {
    const reason = "The site's cookie is for HTTPS only.";
    return [{ setting: 'cookie_secure', value: true, reason }];
  }
  const isAlwaysSecure =
    settings.cookie_secure === true && (given.cookie_secure ?? 'auto') !== 'auto';
  if (!needsSecure && isAlwaysSecure && url.protocol === 'http:') {
    const reason = "The site's cookie works over plain HTTP, where a browser refuses a secure one.";
    return [{ setting: 'cookie_secure', value: 'auto', reason }];
  }
  return [];
}
