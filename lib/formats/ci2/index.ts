import type { LegacyFormatName, Settings } from '../../config/settings';
import { configError } from '../../model/errors';
import type { Format, StorageInfo } from '../format';
import { LegacyFormat } from './format';
import { toNativeState, MixedRecordsFormat } from './mixed-records';

/**
 * The format for a set-up that writes or accepts CodeIgniter 2's sessions. It throws a config error
 * for settings that would be unsafe or could have no effect.
 */
export function createLegacyFormat(settings: Settings, storage: StorageInfo): Format {
  const { sess_format, sess_accept_formats } = settings;
  const hasUnsignedCookie =
    settings.sess_encrypt_cookie && [sess_format, ...sess_accept_formats].includes('ci2.1');
  if (hasUnsignedCookie && !storage.serverSide) {
    throw configError(
      "CodeIgniter 2.1's encrypted cookie has no MAC, so anyone could alter its items. With " +
        "'ci2.1' and sess_encrypt_cookie, set sess_use_database on both sides, or upgrade the " +
        'PHP site to 2.2.',
    );
  }
  if (sess_format === 'native') {
    // Versions 2.1 and 2.2 differ only in the cookie's signature, so either one reads the records.
    const legacy = new LegacyFormat(sess_accept_formats[0]!, settings, storage);
    return new MixedRecordsFormat(settings, legacy);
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
  return new LegacyFormat(sess_format as LegacyFormatName, settings, storage);
}

/**
 * A reader for the cookies of one format in `sess_accept_formats`. It converts their times to Unix
 * time, as `MixedRecordsFormat` does for the records that those cookies name.
 */
export function legacyCookieReader(
  name: LegacyFormatName,
  settings: Settings,
): Pick<Format, 'openCookie'> {
  const legacy = new LegacyFormat(name, settings, { serverSide: true });
  return {
    openCookie(value) {
      const opened = legacy.openCookie(value);
      if (typeof opened === 'string') return opened;
      return { ...opened, ...toNativeState(opened, legacy) };
    },
  };
}
