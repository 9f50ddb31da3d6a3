import type { LegacyFormatName, Settings } from '../../config/settings';
import { configError } from '../../model/errors';
import type { Format, Medium } from '../format';
import { LegacyFormat } from './format';
import { inUnixTime, TakeoverFormat } from './takeover';

/** The format for settings that name one of CodeIgniter's. Refuses what cannot work. */
export function legacyFormat(settings: Settings, medium: Medium): Format {
  const { sess_format, sess_accept_formats } = settings;
  const hasUnsignedCookie =
    settings.sess_encrypt_cookie && [sess_format, ...sess_accept_formats].includes('ci2.1');
  if (hasUnsignedCookie && !medium.serverSide) {
    throw configError(
      "CodeIgniter 2.1's encrypted cookie has no MAC, so anyone could alter its items. With " +
        "'ci2.1' and sess_encrypt_cookie, set sess_use_database on both sides, or upgrade the " +
        'PHP site to 2.2.',
    );
  }
  if (sess_format === 'native') {
    // The versions differ only in the cookie's MAC, so any one of them reads the rows.
    return new TakeoverFormat(
      settings,
      new LegacyFormat(sess_accept_formats[0]!, settings, medium),
    );
  }
  if (sess_accept_formats.length > 0) {
    throw configError("sess_accept_formats needs sess_format 'native'. Remove one of the two.");
  }
  if (settings.sess_absolute_expiration > 0) {
    throw configError(
      "CodeIgniter's formats do not record when a session began. Set sess_absolute_expiration " +
        "to 0 until sess_format is 'native'.",
    );
  }
  return new LegacyFormat(sess_format as LegacyFormatName, settings, medium);
}

/** Opens CodeIgniter's cookies for a repository that reads its rows through `TakeoverFormat`. */
export function acceptedCookies(
  name: LegacyFormatName,
  settings: Settings,
): Pick<Format, 'openCookie'> {
  const legacy = new LegacyFormat(name, settings, { serverSide: true });
  return {
    openCookie(value) {
      const opened = legacy.openCookie(value);
      return typeof opened === 'string' ? opened : { ...opened, ...inUnixTime(opened, legacy) };
    },
  };
}
