import { openRepository } from '../../drivers/repositories';
import type { Settings } from '../config/settings';
import { PHP_ID_PATTERN } from '../formats/ci3/format';
import { isServerSide, type FoundSession, type Repository } from '../storage/repository';
import { isInGrace } from '../storage/grace';
import { findMigrated, WIDE_SEARCH } from '../migration/search';
import { absoluteExpiry, idleExpiry } from '../model/expiry';
import { unixNow, type BuiltIns } from '../model/state';
import { identify, type IdentifiedCookie } from './identify';
import { parsePasted, type PastedCookie } from './pasted-cookies';
import { print, printExpiry, printState } from './print';

/** A set-up, with the words that tell it from the other. */
interface SetUp {
  settings: Settings;
  label: string;
}

/** Prints what a cookie is and holds. Throws when it cannot be opened, or the store cannot be read. */
export async function inspect(text: string, settings: Settings): Promise<void> {
  const pasted = parsePasted(text);
  const setUps = [{ settings, label: 'the current settings' }];
  if (settings.previousSettings)
    setUps.push({ settings: settings.previousSettings, label: 'sess_previous' });

  const candidates = setUps.flatMap((setUp) => {
    const cookie = identify(pasted, setUp.settings);
    return cookie ? [{ ...setUp, cookie }] : [];
  });
  const opened = candidates.filter(({ cookie }) => cookie.opened);
  const id = opened.length > 0 ? undefined : findBareId(pasted, setUps, candidates.length > 0);
  if (id) return inspectId(id, setUps);
  if (opened.length === 0) throw unopenedError(candidates[0]?.cookie, settings);

  const fitting = opened.filter(
    ({ cookie, settings }) => missingSettings(cookie, settings).length === 0,
  );
  const tried = fitting.length > 0 ? fitting : opened.slice(0, 1);
  const looks = [];
  for (const setUp of tried) {
    const found = await lookUp(setUp.cookie, setUp.settings);
    if (looks.push({ ...setUp, found }) && found) break;
  }
  const {
    cookie,
    label,
    found,
    settings: under,
  } = looks.find((look) => look.found) ?? looks.at(-1)!;
  printCookie(cookie, under);
  const state = cookie.opened!.cookie;
  if (setUps.length > 1 && fitting.length > 0 && found) print('Set-up', `it counts under ${label}`);
  if (found === 'in the cookie') {
    if (!state.holdsItems)
      print('Store', 'none is configured. If the site has one, the items are there');
  } else await printRecord(found, state.builtIns, under, settings);
  const created = (typeof found === 'object' ? found.session : state).contents.created;
  const lastSecond = absoluteExpiry(under, created);
  if (found && cookie.format === 'native' && lastSecond < Infinity)
    printExpiry('Absolute', lastSecond);
}

function unopenedError(cookie: IdentifiedCookie | undefined, { cookieName }: Settings): Error {
  if (!cookie) {
    return new Error(
      'That is no session cookie in a format that this package reads, or it is cut short. ' +
        `Copy the whole value of ${cookieName}.`,
    );
  }
  printFormat(cookie);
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
  const matched = [
    settings.sess_match_ip && 'ip_address',
    settings.sess_match_useragent && 'user_agent',
  ];
  const from = matched.filter(Boolean).join(' and ');
  print('Settings', from ? `${verdict}, from a client with its ${from}` : verdict);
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
  if (typeof settings.sess_driver === 'string' && opened?.cookie.holdsItems === !isOnCookieDriver) {
    needs.push(isOnCookieDriver ? 'the driver that has its record' : 'the cookie driver');
  }
  return needs;
}

async function withRepository<T>(
  settings: Settings,
  work: (repository: Repository) => Promise<T>,
): Promise<T> {
  const repository = openRepository(settings);
  return work(repository).finally(() => isServerSide(repository) && repository.runner.close());
}

function lookUp(
  { format, opened }: IdentifiedCookie,
  settings: Settings,
): Promise<FoundSession | 'in the cookie' | undefined> {
  // A row is worth showing even when the settings would not accept its format.
  const widens =
    format !== 'native' && settings.sess_format === 'native' && settings.sess_driver === 'database';
  const reading = widens ? { sess_accept_formats: [format], usesLegacyFormat: true } : {};
  return withRepository({ ...settings, ...reading }, async (repository) =>
    isServerSide(repository) && !opened!.cookie.holdsItems
      ? repository.find(opened!.cookie.builtIns)
      : 'in the cookie',
  );
}

async function printRecord(
  found: FoundSession | undefined,
  asked: BuiltIns,
  under: Settings,
  current: Settings,
): Promise<void> {
  const moved = found ? undefined : await findMigratedRecord(asked, current);
  const shown = found ?? moved;
  if (!shown) return print('Store', 'no record (unknown_id): destroyed, regenerated or collected');
  printState('Store', shown.session);
  if (shown.distance === 0) return;
  const works = isInGrace(shown.session, shown.distance, moved ? current : under, unixNow());
  const verdict = works ? 'still works' : 'no longer works (unknown_id)';
  print(
    'ID',
    `has ${moved ? 'moved from sess_previous' : 'changed'} since this cookie, which ${verdict}`,
  );
}

async function findMigratedRecord(
  builtIns: BuiltIns,
  settings: Settings,
): Promise<FoundSession | undefined> {
  if (!settings.previousSettings) return undefined;
  return withRepository(settings.previousSettings, (from) =>
    withRepository(settings, async (to) =>
      isServerSide(from) && isServerSide(to)
        ? findMigrated(builtIns, from, to, { ...WIDE_SEARCH, isReadOnly: true })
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
  const rank = ({ name }: PastedCookie): number =>
    setUps.some(({ settings }) => settings.cookieName === name) ? 0 : name ? 2 : 1;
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
  await printRecord(undefined, builtIns, settings, settings);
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
