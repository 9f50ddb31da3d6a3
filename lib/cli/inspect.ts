import type { Settings } from '../config/settings';
import { openKeeper } from '../../drivers';
import { RecordKeeper } from '../records/record-keeper';
import { liveTempItems, unixNow, type SessionState } from '../model/state';
import { MARKS, readMarks, type Mark } from '../session/version3/marks';
import { identify, type Identified } from './identify';
import { pastedCookies } from './pasted';

/** Prints what a cookie is and holds. Throws when it cannot be opened, or the store cannot be read. */
export async function inspect(pasted: string, settings: Settings): Promise<void> {
  const identified = identify(pastedCookies(pasted), settings);
  if (!identified) {
    throw new Error(
      'That is no session cookie in a format that this package reads, or it is cut short. ' +
        `Copy the whole value of ${settings.cookieName}.`,
    );
  }
  const { format, isEncrypted, opened } = identified;
  print('Format', `${format}, ${isEncrypted ? 'encrypted' : 'signed'}`);
  if (!opened) {
    const also = format === 'native' ? ', or under another cookie name' : '';
    throw new Error(
      `The key does not open this cookie. It was made with another encryption_key${also}, or ` +
        'has been altered. Run this where the site has its key.',
    );
  }
  const { cookie, keyIndex, clockOffset } = opened;
  const keyCount = settings.keys.length;
  print('Key', keyCount > 1 ? `key ${keyIndex + 1} of ${keyCount} opens it` : 'opens it');
  print('Settings', settingsToAccept(identified, settings));
  printExpiry('Expires', cookie.builtIns.last_activity + clockOffset + settings.sess_expiration);
  printState('Cookie', cookie);

  const state = await printStored(cookie, identified, settings);
  if (state && format === 'native' && settings.sess_absolute_expiration > 0) {
    printExpiry('Absolute', state.contents.created + settings.sess_absolute_expiration);
  }
}

function settingsToAccept({ name, format, isEncrypted }: Identified, settings: Settings): string {
  const needs: string[] = [];
  if (name !== undefined && name !== settings.cookieName) {
    needs.push(`cookie_prefix and sess_cookie_name that make '${name}'`);
  }
  if (![settings.sess_format, ...settings.sess_accept_formats].includes(format)) {
    const takeOver = format === 'native' ? '' : ` (or sess_accept_formats: ['${format}'])`;
    needs.push(`sess_format: '${format}'${takeOver}`);
  }
  if (format === 'ci2.1' && isEncrypted) {
    if (!settings.sess_encrypt_cookie) needs.push('sess_encrypt_cookie: true');
    if (settings.sess_driver === 'cookie') needs.push('sess_use_database: true');
  }
  const matched = [
    settings.sess_match_ip && 'ip_address',
    settings.sess_match_useragent && 'user_agent',
  ];
  const from = matched.filter(Boolean).join(' and ');
  const verdict = needs.length > 0 ? `it needs ${needs.join(', ')}` : 'these accept it';
  return from ? `${verdict}, from a client with its ${from}` : verdict;
}

/** The session as the configured driver has it. */
async function printStored(
  cookie: SessionState,
  { format }: Identified,
  settings: Settings,
): Promise<SessionState | undefined> {
  // A row is worth showing even when the settings would not accept its format.
  const widens =
    format !== 'native' && !settings.usesLegacyFormat && settings.sess_driver === 'database';
  const reading = widens ? { sess_accept_formats: [format], usesLegacyFormat: true } : {};
  const keeper = openKeeper({ ...settings, ...reading });
  if (!(keeper instanceof RecordKeeper)) {
    const isEmpty = [...cookie.contents.items.keys()].every((key) => key === 'user_data');
    if (isEmpty) print('Store', 'none is configured. If the site has one, the items are there');
    return cookie;
  }
  try {
    const found = await keeper.peek(cookie.builtIns);
    if (!found) print('Store', 'no record (unknown_id): destroyed, regenerated or collected');
    else printState('Store', found.state);
    if (found && found.state.builtIns.session_id !== cookie.builtIns.session_id) {
      const verdict = found.isInGrace ? 'still works' : 'no longer works (unknown_id)';
      print('ID', `has changed since this cookie, which ${verdict}`);
    }
    return found?.state;
  } finally {
    await keeper.supervisor.close();
  }
}

function printExpiry(label: string, lastSecond: number): void {
  const left = lastSecond - unixNow();
  const when = new Date(lastSecond * 1000).toISOString().replace('.000', '');
  print(label, left >= 0 ? `${when}, in ${left} s` : `${when}, expired ${-left} s ago`);
}

function printState(label: string, { builtIns, contents }: SessionState): void {
  const marks = readMarks(contents);
  const items = [...contents.items].filter(([key]) => key !== MARKS || marks.size === 0);
  const lines = [
    ...Object.entries(builtIns).map(([key, value]) => describeItem(key, value)),
    ...items.map(([key, value]) => describeItem(key, value, marks.get(key))),
    ...liveTempItems(contents).map(([key, [value, last]]) => describeItem(key, value, last)),
  ];
  lines.forEach((line, index) => print(index === 0 ? label : '', line));
}

function describeItem(key: string, value: unknown, mark?: Mark): string {
  const line = `${JSON.stringify(key)}: ${JSON.stringify(value)}`;
  if (typeof mark !== 'number') return mark ? `${line} (flashdata, ${mark})` : line;
  return `${line} (tempdata, ${mark < unixNow() ? 'expired' : `${mark - unixNow()} s`})`;
}

/** A cookie's text must not be able to drive the terminal. */
function print(label: string, text: string): void {
  const safe = text.replace(
    /\p{Cc}/gu,
    (c) => `\\u${c.charCodeAt(0).toString(16).padStart(4, '0')}`,
  );
  console.log(`${(label && `${label}:`).padEnd(10)}${safe}`);
}
