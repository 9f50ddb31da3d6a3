// Compares what is in the site's cookie with the settings: its format, its key and its clock.
import { LegacyFormat } from '../../formats/ci2/format';
import { unixNow, type BuiltIns } from '../../model/state';
import { identify, shapeOf } from '../identify';
import type { Context } from './context';
import { phpIdIn } from './first-visit';
import type { FirstVisit } from './site';
import { KoaPageError } from './trial';

/** How many seconds the clocks of PHP and Node may differ by. */
const CLOCK_TOLERANCE = 120;

/** Fixes the config until it can read the cookie, and returns what the cookie says. */
export function readCookie(context: Context, visit: FirstVisit): BuiltIns {
  const id = phpIdIn(visit.cookie.value);
  return id ? readBareId(context, id) : readCi2Cookie(context, visit);
}

function readBareId(context: Context, id: string): BuiltIns {
  if (!context.settings.sharesPhpSessions) {
    // The two versions send the same cookie. The record may yet show that this guess is wrong.
    const format = context.settings.ci_version === 4 ? 'ci4' : 'ci3';
    const reason = "The site's cookie is a bare ID, as CodeIgniter 3 and 4 send it.";
    context.config = context.config.withFormat(format, reason);
  }
  if (Number(context.config.given.sess_id_length) !== id.length) {
    const reason = "The site's IDs have that length, and PHP drops any other.";
    context.config = context.config.with([{ setting: 'sess_id_length', value: id.length, reason }]);
  }
  return { session_id: id, ip_address: '', user_agent: '', last_activity: unixNow() };
}

function readCi2Cookie(context: Context, { cookie, page }: FirstVisit): BuiltIns {
  const shape = shapeOf(cookie.value);
  if (!shape) {
    throw new Error(
      `The cookie ${cookie.name} is in none of CodeIgniter's formats. If it is not the session ` +
        "cookie, copy sess_cookie_name from the site's config. If the site has replaced the " +
        'Session class, or encrypts without mcrypt, its sessions cannot be shared.',
    );
  }
  if (shape.format === 'native') throw new KoaPageError(page);

  let config = context.config.withFormat(shape.format, "The site's cookie has that format.");
  if (config.settings.sess_encrypt_cookie !== shape.isEncrypted) {
    const reason = `The site's cookie is ${shape.isEncrypted ? '' : 'not '}encrypted.`;
    config = config.with([{ setting: 'sess_encrypt_cookie', value: shape.isEncrypted, reason }]);
  }
  const { sess_driver } = config.settings;
  if (sess_driver === 'files' || sess_driver === 'redis') {
    config = config.withDriver('cookie', 'CodeIgniter 2 has only cookies and a table.');
  }
  context.config = config;

  const opened = identify([cookie], config.settings)?.opened;
  if (!opened) {
    const problem = config.hasKey ? "does not open the site's cookie" : 'is not set';
    throw new Error(
      `encryption_key ${problem}. Set it to the value of $config['encryption_key'] in the site's ` +
        "config.php. Leave the site's key as it is, since a new one would sign every user out.",
    );
  }
  if (opened.keyIndex > 0) putKeyFirst(context, opened.keyIndex);
  const { builtIns } = opened.cookie;
  compareClock(context, unixNow() - builtIns.last_activity);
  context.address = builtIns.ip_address;
  return builtIns;
}

function putKeyFirst(context: Context, index: number): void {
  const { keys } = context.settings;
  context.config = context.config.with([
    {
      setting: 'encryption_key',
      value: [keys[index], ...keys.toSpliced(index, 1)],
      instruction: `Move key ${index + 1} of encryption_key to the front of the list.`,
      reason: 'The first key writes, and PHP knows only that one.',
    },
  ]);
}

/** `behind` is how many seconds the time in a new cookie is behind Unix time. */
function compareClock(context: Context, behind: number): void {
  const fits = (time_reference: 'local' | 'gmt'): boolean => {
    const settings = { ...context.settings, time_reference };
    const offset = new LegacyFormat('ci2.2', settings, { serverSide: false }).clockOffset();
    return Math.abs(behind - offset) <= CLOCK_TOLERANCE;
  };
  if (fits(context.settings.time_reference)) return;
  const value = (['local', 'gmt'] as const).find(fits);
  if (!value) {
    const minutes = Math.round(Math.abs(behind) / 60);
    throw new Error(
      `The time in the site's cookie is ${minutes} minutes ${behind > 0 ? 'behind' : 'ahead of'} ` +
        "this machine's. If time_reference is 'gmt' in config.php, set it to 'gmt' here too, and " +
        "start Node with TZ set to PHP's time zone. Otherwise correct the clock that is wrong.",
    );
  }
  const reason = "The time in the site's cookie is on that clock.";
  context.config = context.config.with([{ setting: 'time_reference', value, reason }]);
}
