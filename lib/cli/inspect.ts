// The inspect command. It only reads:
// 1. Find the session cookie in the pasted text, and open it with the keys of each set-up.
// 2. If none opens, look for a bare ID, which is all that CodeIgniter 3 and 4 put in a cookie.
// 3. Look up the record, and print the cookie, the record and the settings that they need.
import { openRepository } from '../../drivers';
import type { Settings } from '../config/settings';
import { PHP_ID_PATTERN } from '../formats/ci3/format';
import { findMoved, WIDE_SEARCH } from '../moves/search';
import { absoluteExpiry, idleExpiry } from '../model/expiry';
import { unixNow, type BuiltIns } from '../model/state';
import { isInGrace } from '../storage/grace';
import { isServerSide, type FoundSession, type Repository } from '../storage/repository';
import { identify, type IdentifiedCookie } from './identify';
import { parsePasted, type PastedCookie } from './pasted-cookies';
import { print, printExpiry, printState } from './print';

/** The current set-up or the previous one, with its name in the output. */
interface SetUp {
  settings: Settings;
  label: string;
}

/** The session cookie as one set-up sees it. */
interface Candidate extends SetUp {
  cookie: IdentifiedCookie;
}

/** A session's record, or why it has none. */
type Lookup = FoundSession | 'in-cookie' | 'missing';

/** Prints what a cookie is and holds. Throws when it cannot be opened, or the store cannot be read. */
export async function inspect(text: string, current: Settings): Promise<void> {
  const pasted = parsePasted(text);
  const setUps = [{ settings: current, label: 'the current settings' }];
  if (current.previousSettings) {
    setUps.push({ settings: current.previousSettings, label: 'sess_previous' });
  }

  const candidates = setUps.flatMap((setUp) => {
    const cookie = identify(pasted, setUp.settings);
    return cookie ? [{ ...setUp, cookie }] : [];
  });
  const opened = candidates.filter(({ cookie }) => cookie.opened);
  if (opened.length > 0) return inspectCookie(opened, current);

  const id = findBareId(pasted, setUps, candidates.length > 0);
  if (id) return inspectId(id, setUps);
  if (candidates[0]) printFormat(candidates[0].cookie);
  throw unopenedError(candidates[0]?.cookie, current);
}

/** `opened` has an entry for each set-up whose keys open the cookie. */
async function inspectCookie(opened: Candidate[], current: Settings): Promise<void> {
  const accepting = opened.filter(
    ({ cookie, settings }) => missingSettings(cookie, settings).length === 0,
  );
  const isAccepted = accepting.length > 0;
  const { candidate, lookup } = await lookUpInEach(isAccepted ? accepting : opened.slice(0, 1));
  const { cookie, label, settings } = candidate;
  const state = cookie.opened!.cookie;

  printCookie(cookie, settings);
  if (current.previousSettings && isAccepted && lookup !== 'missing') {
    print('Set-up', `it counts under ${label}`);
  }
  if (lookup !== 'in-cookie') await printRecord(lookup, state.builtIns, settings, current);
  else if (!state.holdsItems) {
    print('Store', 'none is configured. If the site has one, the items are there');
  }

  if (lookup === 'missing' || cookie.format !== 'native') return;
  const session = lookup === 'in-cookie' ? state : lookup.session;
  const lastSecond = absoluteExpiry(settings, session.contents.created);
  if (lastSecond < Infinity) printExpiry('Absolute', lastSecond);
}

/** The first candidate whose set-up has the session, or else the last one. */
async function lookUpInEach(
  candidates: Candidate[],
): Promise<{ candidate: Candidate; lookup: Lookup }> {
  for (const candidate of candidates) {
    const lookup = await lookUp(candidate.cookie, candidate.settings);
    if (lookup !== 'missing') return { candidate, lookup };
  }
  return { candidate: candidates.at(-1)!, lookup: 'missing' };
}

function unopenedError(cookie: IdentifiedCookie | undefined, { cookieName }: Settings): Error {
  if (!cookie) {
    return new Error(
      'That is no session cookie in a format that this package reads, or it is cut short. ' +
        `Copy the whole value of ${cookieName}.`,
    );
  }
  const also = cookie.format === 'native' ? ', or under another cookie name' : '';
  return new Error(
    `The key does not open this cookie. It was made with another encryption_key${also}, or ` +
      'has been altered. Run this where the site has its key.',
  );
}

function printFormat({ format, isEncrypted }: IdentifiedCookie): void {
  print('Format', `${format}, ${isEncrypted ? 'encrypted' : 'signed'}`);
}

function printCookie(identified: IdentifiedCookie, settings: Settings): void {
  const { cookie, keyIndex, clockOffset } = identified.opened!;
  const keyCount = settings.keys.length;
  printFormat(identified);
  print('Key', keyCount > 1 ? `key ${keyIndex + 1} of ${keyCount} opens it` : 'opens it');
  const needs = missingSettings(identified, settings);
  const verdict = needs.length > 0 ? `it needs ${needs.join(', ')}` : 'these accept it';
  const mustMatch: string[] = [];
  if (settings.sess_match_ip) mustMatch.push('ip_address');
  if (settings.sess_match_useragent) mustMatch.push('user_agent');
  const from = mustMatch.length > 0 ? `, from a client with its ${mustMatch.join(' and ')}` : '';
  print('Settings', verdict + from);
  printExpiry('Expires', idleExpiry(settings, cookie.builtIns.last_activity + clockOffset));
  printState('Cookie', cookie);
}

/** The settings that would have to change for this cookie to count. */
function missingSettings(
  { name, format, isEncrypted, opened }: IdentifiedCookie,
  settings: Settings,
): string[] {
  const needs: string[] = [];
  const isOnCookieDriver = settings.sess_driver === 'cookie';
  if (name !== undefined && name !== settings.cookieName) {
    needs.push(`cookie_prefix and sess_cookie_name that make '${name}'`);
  }
  if (![settings.sess_format, ...settings.sess_accept_formats].includes(format)) {
    const takeOver = format === 'native' ? '' : ` (or sess_accept_formats: ['${format}'])`;
    needs.push(`sess_format: '${format}'${takeOver}`);
  }
  if (format === 'ci2.1' && isEncrypted) {
    if (!settings.sess_encrypt_cookie) needs.push('sess_encrypt_cookie: true');
    if (isOnCookieDriver) needs.push('sess_use_database: true');
  }
  // A cookie that holds items needs the cookie driver, and one that names a record needs a store.
  const isForOtherDriver = opened?.cookie.holdsItems === !isOnCookieDriver;
  if (typeof settings.sess_driver === 'string' && isForOtherDriver) {
    needs.push(isOnCookieDriver ? 'the driver that has its record' : 'the cookie driver');
  }
  return needs;
}

async function withRepository<T>(
  settings: Settings,
  work: (repository: Repository) => Promise<T>,
): Promise<T> {
  const repository = openRepository(settings);
  try {
    return await work(repository);
  } finally {
    if (isServerSide(repository)) await repository.runner.close();
  }
}

function lookUp({ format, opened }: IdentifiedCookie, settings: Settings): Promise<Lookup> {
  // A row is worth showing even when the settings would not accept its format.
  const needsLegacyFormat =
    format !== 'native' && settings.sess_format === 'native' && settings.sess_driver === 'database';
  const overrides = needsLegacyFormat
    ? { sess_accept_formats: [format], usesLegacyFormat: true }
    : {};
  const { holdsItems, builtIns } = opened!.cookie;
  return withRepository({ ...settings, ...overrides }, async (repository) => {
    if (holdsItems || !isServerSide(repository)) return 'in-cookie';
    const found = await repository.find(builtIns);
    return found ?? 'missing';
  });
}

/** `searched` is the set-up that `found` came from. A missing record may have moved from there. */
async function printRecord(
  found: FoundSession | 'missing',
  builtIns: BuiltIns,
  searched: Settings,
  current: Settings,
): Promise<void> {
  const wasMissing = found === 'missing';
  const shown = wasMissing ? await findMovedRecord(builtIns, current) : found;
  if (!shown) return print('Store', 'no record (unknown_id): destroyed, regenerated or collected');
  printState('Store', shown.session);
  if (shown.distance === 0) return;

  const works = isInGrace(
    shown.session,
    shown.distance,
    wasMissing ? current : searched,
    unixNow(),
  );
  const change = wasMissing ? 'moved from sess_previous' : 'changed';
  const verdict = works ? 'still works' : 'no longer works (unknown_id)';
  print('ID', `has ${change} since this cookie, which ${verdict}`);
}

async function findMovedRecord(
  builtIns: BuiltIns,
  settings: Settings,
): Promise<FoundSession | undefined> {
  if (!settings.previousSettings) return undefined;
  return withRepository(settings.previousSettings, (from) =>
    withRepository(settings, async (to) =>
      isServerSide(from) && isServerSide(to)
        ? findMoved(builtIns, from, to, { ...WIDE_SEARCH, isReadOnly: true })
        : undefined,
    ),
  );
}

/** The ID under one of our names, or one that was pasted alone. */
function findBareId(
  pasted: PastedCookie[],
  setUps: SetUp[],
  looksSigned: boolean,
): string | undefined {
  const rank = ({ name }: PastedCookie): number => {
    if (setUps.some(({ settings }) => settings.cookieName === name)) return 0;
    return name ? 2 : 1;
  };
  const isShared = setUps.some(({ settings }) => settings.sharesPhpSessions);
  if (looksSigned && !isShared) return undefined;
  return pasted
    .toSorted((a, b) => rank(a) - rank(b))
    .map(({ value }) => value.replace(/%2c/gi, ','))
    .find((value) => PHP_ID_PATTERN.test(value));
}

async function inspectId(session_id: string, setUps: SetUp[]): Promise<void> {
  print('Format', `a bare ID of ${session_id.length} characters, as CodeIgniter 3 and 4 send it`);
  const builtIns = { session_id, ip_address: '', user_agent: '', last_activity: unixNow() };
  for (const { settings, label } of setUps) {
    const found = await withRepository(settings, async (repository) =>
      isServerSide(repository) ? repository.find(builtIns) : undefined,
    );
    if (!found) continue;
    if (setUps.length > 1) print('Set-up', `its record is under ${label}`);
    const { last_activity, ip_address } = found.session.builtIns;
    print('Settings', judgeId(session_id, last_activity, ip_address, settings));
    printExpiry('Expires', idleExpiry(settings, last_activity));
    return printState('Store', {
      ...found.session,
      builtIns: settings.sharesPhpSessions ? undefined : found.session.builtIns,
    });
  }
  const { settings } = setUps[0]!;
  if (!setUps.some(({ settings }) => settings.sharesPhpSessions)) {
    print('Settings', "it needs sess_format: 'ci3' or 'ci4', and the PHP site's store (malformed)");
  }
  await printRecord('missing', builtIns, settings, settings);
}

function judgeId(id: string, lastUse: number, address: string, settings: Settings): string {
  if (!settings.sharesPhpSessions) return 'in this format an ID alone opens nothing (malformed)';
  if (idleExpiry(settings, lastUse) < unixNow()) return 'it is refused (expired)';
  const from = settings.sess_match_ip
    ? `, from ${address || 'the address whose MD5 is in its file name'} only`
    : '';
  const length =
    id.length === settings.sess_id_length
      ? ''
      : `. sess_id_length is ${settings.sess_id_length}, so set it to ${id.length}`;
  return `these accept it${from}${length}`;
}
