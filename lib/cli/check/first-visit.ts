// Opens the page as a new visitor, and tells the session cookie from the site's other cookies.
import { PHP_ID_PATTERN } from '../../formats/ci3/format';
import { shapeOf } from '../identify';
import type { Context } from './context';
import { isDeletion } from './set-cookie';
import { isSameHost, printableUrl, type FirstVisit, type Page } from './site';
import { searchStores } from './stores';
import { refuseLazyKoaPage } from './trial';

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
  if (!visit) {
    const lastPage = pages.at(-1)!;
    if (settings.sess_lazy_create) await refuseLazyKoaPage(context, lastPage);
    throw noSessionError(lastPage, cookies);
  }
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

  // A filter that turns a visitor away may set a cookie of its own.
  const fresh = cookies.filter(
    ({ cookie, page }) => !context.repeatedValues.has(cookie.value) && !isRefusal(page),
  );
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

function isRefusal({ status }: Page): boolean {
  return status === 401 || status === 403;
}

function noSessionError(page: Page, cookies: FirstVisit[]): Error {
  const { url, status, redirect } = page;
  if (isRefusal(page)) {
    return new Error(`${printableUrl(url)} answered with status ${status}. ${accessAdvice(page)}`);
  }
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
      `${names ? `only ${names}` : 'no cookie'}. Give a page that PHP serves, and that ` +
      "loads CodeIgniter's Session class, such as the login page. If this one does, see whether PHP prints " +
      'an error before its headers.',
  );
}

function accessAdvice({ url, status, hasSentPassword }: Page): string {
  if (status === 403) {
    return (
      "A filter turned the check away, such as a list of allowed addresses, a firewall or the site's " +
      'own access rules. Let this machine through, or give a page that anyone may open.'
    );
  }
  if (hasSentPassword) {
    return (
      'It refused the user and password in the URL, which were sent as HTTP Basic ' +
      'authentication. Write any % in them as %25.'
    );
  }
  const example = printableUrl(url).replace('//', '//user:password@');
  return `It asks for a password. Put that in the URL, as in '${example}'.`;
}
