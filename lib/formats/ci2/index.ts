import type { Settings } from '../../config/settings';
import { configError } from '../../model/errors';
import type { Format, Medium } from '../format';
import { LegacyFormat } from './format';
import { TakeoverFormat } from './takeover';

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
    const accepted = sess_accept_formats.map((name) => new LegacyFormat(name, settings, medium));
    return new TakeoverFormat(settings, accepted);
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
  return new LegacyFormat(sess_format, settings, medium);
}
