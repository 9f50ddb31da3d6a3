// Removes the sessions that the check caused: those that it stored, and those that PHP started for
// its requests.
//
// What must stay true:
// - A record is removed only by an ID that was made for this run, or by this run's user agent.
// - Where the config leads to the store, PHP's lock is awaited first, or PHP would save it again.
// - Whatever may be left is reported. The exception is the first record of a page that calls
//   sess_regenerate(FALSE) on a first visit, since no cookie shows its ID.
import { setTimeout as pause } from 'node:timers/promises';
import { isServerSide } from '../../storage/repository';
import { identify } from '../identify';
import type { Context } from './context';
import { phpIdIn } from './first-visit';
import type { SiteCookie } from './set-cookie';
import { searchStores } from './stores';

const LEFT_TO_PHP = "PHP's garbage collection will remove";

/** Resolves to a line on what was removed and what is left. Rejects if the store refuses. */
export async function cleanUp(context: Context): Promise<string> {
  const { site } = context;
  const lines: string[] = [];
  const cookies = site.allCookies.filter((cookie) => isOurSession(context, cookie));
  const hasSessions = cookies.length > 0 || context.stored.size > 0;
  if (!hasSessions || context.storage === 'cookie') {
    lines.push('there was no record to remove.');
  } else {
    lines.push(...(await removeRecords(context, cookies)));
  }
  if (site.unanswered > 0 && context.storage !== 'cookie') {
    lines.push(`A request that got no answer may have started a session, which ${LEFT_TO_PHP}.`);
  }
  return lines.join(' ');
}

function isOurSession({ sessionCookieName, repeatedValues }: Context, cookie: SiteCookie): boolean {
  return cookie.name === sessionCookieName && !repeatedValues.has(cookie.value);
}

async function removeRecords(context: Context, cookies: SiteCookie[]): Promise<string[]> {
  const ids = new Set([...context.stored.keys(), ...idsIn(context, cookies)]);
  // An ID that PHP replaced within one response may never have had a record.
  const lastCookies = context.site.pages.flatMap((page) => [...page.cookies.values()]);
  const keptCookies = cookies.filter((cookie) => lastCookies.includes(cookie));
  const expected = idsIn(context, keptCookies).filter((id) => !context.stored.has(id));

  const removed = new Set<string>();
  const missing = (): string[] => expected.filter((id) => !removed.has(id));
  const removeRest = async (): Promise<void> => {
    const rest = [...ids].filter((id) => !removed.has(id));
    if (context.storage === 'store') await removeFromStore(context, rest, removed);
    else await removeBySearch(context, rest, removed);
  };
  await removeRest();
  if (missing().length > 0) {
    await pause(context.patience());
    await removeRest();
  }

  const lines = [`removed ${countOf(removed.size)}.`];
  if (missing().length > 0) {
    lines.push(`Could not reach ${countOf(missing().length)} of PHP's, which ${LEFT_TO_PHP}.`);
  } else if (removed.size === 0) {
    lines.push(`If the site keeps records, those of this check are left, which ${LEFT_TO_PHP}.`);
  }
  return lines;
}

/** The IDs in these cookies. A cookie of CodeIgniter 2 that no key opens gives none. */
function idsIn({ settings }: Context, cookies: SiteCookie[]): string[] {
  const ids = cookies.flatMap(
    (cookie) =>
      phpIdIn(cookie.value) ??
      identify([cookie], settings)?.opened?.cookie.builtIns.session_id ??
      [],
  );
  return [...new Set(ids)];
}

async function removeFromStore(
  context: Context,
  ids: string[],
  removed: Set<string>,
): Promise<void> {
  const repository = context.repository();
  if (!isServerSide(repository)) return;
  const remove = async (session_id: string): Promise<void> => {
    // CodeIgniter 4 answers a session of another address with a second row under the same ID.
    const addresses = new Set([
      context.address!,
      context.stored.get(session_id) ?? context.address!,
    ]);
    for (const ip_address of addresses) {
      const record = { session_id, ip_address, user_agent: '', last_activity: 0, user_data: '' };
      if (await repository.remove(record)) removed.add(session_id);
    }
  };
  const removals = ids.map(remove);
  await Promise.allSettled(removals);
  await Promise.all(removals);
}

async function removeBySearch(
  context: Context,
  ids: string[],
  removed: Set<string>,
): Promise<void> {
  const { sessionCookieName, site } = context;
  const wanted = { cookieName: sessionCookieName, ids, userAgent: site.userAgent };
  for (const record of await searchStores(context, wanted)) {
    if (record.isForbidden) continue;
    await record.remove();
    removed.add(record.id);
  }
}

function countOf(records: number): string {
  return records === 1 ? '1 record' : `${records} records`;
}
