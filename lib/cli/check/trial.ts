// A trial makes a session as Koa would, shows its cookie to PHP, and sees whether PHP takes it.
//
// An unchanged ID proves nothing, since CodeIgniter 4 takes any ID, with a record or without. So the
// session has an ordinary item and an item of flashdata. Every version ages flashdata as it opens
// a session, and must then save it. If the session comes back changed and still has the ordinary
// item, it has been both read and written. Koa would do the same, so there is a third item, which
// Koa removes and PHP keeps.
import type { Settings } from '../../config/settings';
import { MARKS, PHP_ONLY_ITEM, type SessionState } from '../../model/state';
import type { Json } from '../../model/values';
import { isServerSide, type Repository } from '../../storage/repository';
import type { Context } from './context';
import { isDeletion } from './set-cookie';
import { printableUrl, type FirstVisit, type Page } from './site';
import { configuredSearch, searchStores } from './stores';

const ITEM = 'ci_session_check';
const FLASH_ITEM = 'ci_session_check_flash';
const CI2_FLASH_ITEM = `flash:new:${FLASH_ITEM}`;
/** This address is reserved for documentation, so no client has it. It is only ever stored. */
const OTHER_ADDRESS = '192.0.2.1';
/** In milliseconds. */
const POLL_INTERVAL = 50;
const EXTRA_PATIENCE = 2500;

/** A session that has been shown to PHP, and PHP's answer. */
interface Trial {
  repository: Repository;
  state: SessionState;
  page: Page;
}

/** What a trial's session may say about its client, in place of the truth. */
type OtherClient = { ip_address?: string; user_agent?: string };

/** The page that should be PHP's is served by an app with this library. */
export class KoaPageError extends Error {
  constructor({ url }: Page) {
    super(
      `Koa answered ${printableUrl(url)}, so this page says nothing about PHP. Give a page that ` +
        "has not been ported. If Koa passes requests on to PHP, use PHP's own address.",
    );
  }
}

/** Throws unless PHP accepts a session of ours. Fixes the settings that tie one to its client. */
export async function tryOurSession(
  context: Context,
  visit: FirstVisit,
  phpId: string,
): Promise<void> {
  const repository = context.repository();
  if (isServerSide(repository)) await repository.runner.ready();

  const trial = await startTrial(context, repository, visit.page);
  const answered = performance.now();
  if (!(await isAccepted(context, trial, context.patience() + EXTRA_PATIENCE))) {
    throw await refusalError(context, trial, phpId);
  }
  // The next trials learn a refusal from PHP's silence, so they must know how long a save takes.
  context.writeDelay = Math.max(context.writeDelay, performance.now() - answered);

  const isAcceptedFrom = async (client: OtherClient): Promise<boolean> => {
    const other = await startTrial(context, repository, visit.page, client);
    return isAccepted(context, other, context.patience());
  };
  if (!configuredSearch(context.settings)?.hasAddressInKey) {
    const matchesIp = !(await isAcceptedFrom({ ip_address: OTHER_ADDRESS }));
    context.config = context.config.withMatch('sess_match_ip', matchesIp);
  }
  if (!context.settings.sharesPhpSessions) {
    const matchesAgent = !(await isAcceptedFrom({ user_agent: 'Another browser' }));
    context.config = context.config.withMatch('sess_match_useragent', matchesAgent);
  }
}

/** Whether a CodeIgniter 2 site takes a session that has no row, and so keeps none in a table. */
export async function acceptsCookieAlone(context: Context, visit: FirstVisit): Promise<boolean> {
  if (hasUnsignedCookie(context.settings)) return false;
  const repository = context.repository(context.config.withDriver('cookie', ''));
  const trial = await startTrial(context, repository, visit.page);
  return isAccepted(context, trial, 0).catch((error: unknown) => {
    // Koa has taken the cookie alone, so the clean-up has no records to look for.
    if (error instanceof KoaPageError) context.storage = 'cookie';
    throw error;
  });
}

/** Throws if Koa serves a page that set no cookie, as its pages do under `sess_lazy_create`. */
export async function refuseLazyKoaPage(context: Context, page: Page): Promise<void> {
  try {
    const repository = context.repository();
    if (isServerSide(repository)) await repository.runner.ready();
    context.storage = isServerSide(repository) ? 'store' : 'cookie';
    context.address = context.site.localAddress;
    await isAccepted(context, await startTrial(context, repository, page), 0);
  } catch (error) {
    // What is wrong with the page comes before anything that is wrong with the store.
    if (error instanceof KoaPageError) throw error;
  }
}

/** Such a cookie cannot be trusted with items, so the library refuses it on the cookie driver. */
export function hasUnsignedCookie({ sess_format, sess_encrypt_cookie }: Settings): boolean {
  return sess_format === 'ci2.1' && sess_encrypt_cookie;
}

async function startTrial(
  context: Context,
  repository: Repository,
  { url, sent }: Page,
  client: OtherClient = {},
): Promise<Trial> {
  const { format } = repository;
  const state = newSession(context, repository, client);
  const { session_id, ip_address } = state.builtIns;
  // A session that was stored after the time is up would be missed by the clean-up.
  context.signal.throwIfAborted();
  if (isServerSide(repository)) context.stored.set(session_id, ip_address);
  const changeSet = { changes: [], hasRouteChanges: true, isCopyInSync: true, newId: session_id };
  await repository.save(state, changeSet);

  const text = format.serializeCookie(state, repository.inCookie);
  const cookies = new Map(sent).set(context.sessionCookieName, format.protectCookie(text));
  const page = await context.site.request(url, cookies);
  return { repository, state, page };
}

function newSession(context: Context, { format }: Repository, client: OtherClient): SessionState {
  const flashdata: Record<string, Json> = context.settings.sharesPhpSessions
    ? { [FLASH_ITEM]: 'yes', [MARKS]: { [FLASH_ITEM]: 'new' } }
    : { [CI2_FLASH_ITEM]: 'yes' };
  const contents = format.newContents();
  const items = { [ITEM]: 'yes', [PHP_ONLY_ITEM]: 'yes', ...flashdata };
  for (const [key, value] of Object.entries(items)) {
    contents.items.set(key, contents.encodeValue(key, value));
  }
  const builtIns = {
    session_id: format.newId(),
    ip_address: context.address!,
    user_agent: context.site.userAgent,
    last_activity: format.now(),
    ...client,
  };
  return { builtIns, contents };
}

/** `patience` is how many milliseconds PHP is given to save the session after its response. */
async function isAccepted(context: Context, trial: Trial, patience: number): Promise<boolean> {
  const { repository, state, page } = trial;
  const cookie = page.cookies.get(context.settings.cookieName);
  if (cookie && isDeletion(cookie)) return false;
  const returned = cookie && repository.format.openCookie(cookie.value);
  if (typeof returned === 'string') return false;
  if (!isServerSide(repository)) {
    if (!returned) return false;
    return isOurSession(returned, page) && !returned.contents.items.has(CI2_FLASH_ITEM);
  }

  // A page may give the session a new ID, as a login page often does.
  const session_id = (returned ?? state).builtIns.session_id;
  const hasNewId = session_id !== state.builtIns.session_id;
  const ip_address = hasNewId ? context.address! : state.builtIns.ip_address;
  const storedData = repository.encode(state).user_data;
  const end = performance.now() + patience;
  for (let looks = 0; ; looks++) {
    const isLastLook = looks > 0 && performance.now() >= end;
    const found = await repository.find({ ...state.builtIns, session_id, ip_address });
    const isSaved = found && found.session.record.user_data !== storedData;
    if (isSaved) return isOurSession(found.session, page);
    if (isLastLook) return false;
    // Giving a record the ID that it has changes nothing, but waits until PHP has freed its lock.
    if (found && context.settings.sharesPhpSessions) {
      await repository.rename(found.session.record, session_id);
    }
    await context.pause(POLL_INTERVAL);
  }
}

/** Whether a session that the page has saved is the trial's. Throws if it was Koa that saved it. */
function isOurSession({ contents }: SessionState, page: Page): boolean {
  if (!contents.items.has(ITEM)) return false;
  if (!contents.items.has(PHP_ONLY_ITEM)) throw new KoaPageError(page);
  return true;
}

async function refusalError(context: Context, { page }: Trial, phpId: string): Promise<Error> {
  const wanted = { cookieName: context.settings.cookieName, ids: [phpId] };
  const [phpRecord] = await searchStores(context, wanted);
  const advice =
    phpRecord?.ownerAdvice ??
    "If this page ends the session, as a logout does, give another page. Otherwise PHP's error " +
      'log should have the reason.';
  return new Error(
    `PHP did not accept a session that was made here, and answered with status ${page.status}. ${advice}`,
  );
}
