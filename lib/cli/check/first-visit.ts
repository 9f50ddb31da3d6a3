// Opens the page as a new visitor, and tells the session cookie from the site's other cookies.
import { PHP_ID_PATTERN } from '../../formats/ci3/format';
import { shapeOf } from '../identify';
import type { Context } from './context';
import { isDeletion, type SiteCookie } from './set-cookie';
import { isSameHost, printableUrl, type Page } from './site';
import { searchStores } from './stores';

/** The session cookie that a new visitor gets, and the page that set it. */
export interface FirstVisit {
  cookie: SiteCookie;
  page: Page;
}

/** The ID in a cookie of CodeIgniter 3 or 4, or undefined if the value is something else. */
export function phpIdIn(value: string): string | undefined {
  const id = value.replace(/%2c/gi, ',');
  return PHP_ID_PATTERN.test(id) ? id : undefined;
}

export async function visitAsNewUser(context: Context): Promise<FirstVisit> {
  const { site, settings } = context;
  // A cache may hand out the cookie of a real user, whose session must not be deleted. Two visitors
  // get the same cookie from a cache, and never from PHP.
  const visits = [site.visit(settings.cookieName), site.visit(settings.cookieName)] as const;
  await Promise.allSettled(visits);
  const [pages, otherPages] = await Promise.all(visits);
  const cookies = keptCookies(pages);
  const otherValues = new Set(keptCookies(otherPages).map(({ cookie }) => cookie.value));
  for (const { cookie } of cookies) {
    if (otherValues.has(cookie.value)) context.repeatedValues.add(cookie.value);
  }

  const visit = await chooseSessionCookie(cookies, context);
  if (!visit) throw noSessionError(pages, cookies);
  if (context.repeatedValues.has(visit.cookie.value)) {
    throw new Error(
      `Two new visitors got the same ${visit.cookie.name} cookie, so a cache seems to answer for ` +
        'this page, and its visitors may share one session. Give a page that is not cached.',
    );
  }
  return visit;
}

/** The cookies that a browser has after these pages. */
function keptCookies(pages: Page[]): FirstVisit[] {
  const byName = new Map<string, FirstVisit>();
  for (const page of pages) {
    for (const cookie of page.cookies.values()) byName.set(cookie.name, { cookie, page });
  }
  return [...byName.values()].filter(({ cookie }) => !isDeletion(cookie));
}

async function chooseSessionCookie(
  cookies: FirstVisit[],
  context: Context,
): Promise<FirstVisit | undefined> {
  const named = cookies.find(({ cookie }) => cookie.name === context.settings.cookieName);
  if (named) return named;

  const fresh = cookies.filter(({ cookie }) => !context.repeatedValues.has(cookie.value));
  const signed = fresh.find(({ cookie }) => !phpIdIn(cookie.value) && shapeOf(cookie.value));
  if (signed) return signed;

  // A CSRF token looks just like an ID. Versions 3 and 4 always make the session cookie HttpOnly.
  const withIds = fresh.filter(
    ({ cookie }) => phpIdIn(cookie.value) && cookie.isHttpOnly && !/[cx]srf/i.test(cookie.name),
  );
  if (withIds.length < 2) return withIds[0];
  for (const candidate of withIds) {
    const { name, value } = candidate.cookie;
    const records = await searchStores(context, { cookieName: name, ids: [phpIdIn(value)!] });
    if (records.length > 0) return candidate;
  }
  return withIds.find(({ cookie }) => /sess/i.test(cookie.name)) ?? withIds[0];
}

function noSessionError(pages: Page[], cookies: FirstVisit[]): Error {
  const { url, status, redirect } = pages.at(-1)!;
  if (redirect && !isSameHost(url, redirect)) {
    return new Error(
      `${printableUrl(url)} starts no session, and redirects to another host, which the check ` +
        `does not follow. If that is your site, check ${printableUrl(redirect)}`,
    );
  }
  const answer = redirect ? 'keeps redirecting' : `answered with status ${status}`;
  const names = cookies.map(({ cookie }) => cookie.name).join(', ');
  return new Error(
    `${printableUrl(url)} ${answer}, and starts no session: it set ` +
      `${names ? `only ${names}` : 'no cookie'}. Give a page that loads CodeIgniter's Session ` +
      'class, such as the login page.',
  );
}
