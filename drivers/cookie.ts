import type { Settings } from '../lib/config/settings';
import { chooseFormat } from '../lib/formats';
import type { Repository } from '../lib/storage/repository';
import { Lifetime } from '../lib/storage/rotation';
import { CI_Session } from '../lib/session/ci-session';

/** Keeps the items in the cookie itself, so there is nothing to fetch, store or delete. */
export class CookieDriver extends CI_Session {}

export function cookieRepository(settings: Settings): Repository {
  const format = chooseFormat(settings, { serverSide: false });
  const lifetime = new Lifetime(settings, format, false);
  return {
    settings,
    format,
    inCookie: true,
    load(cookie, { client, isReadOnly }) {
      if (cookie.holdsItems === false) return 'malformed';
      const builtIns = isReadOnly ? undefined : lifetime.renew(cookie, client)?.builtIns;
      return (
        lifetime.refuse(cookie, client) ??
        (builtIns ? { ...cookie, builtIns, renewed: true } : cookie)
      );
    },
    save: (session) => session,
    end: () => true,
  };
}
