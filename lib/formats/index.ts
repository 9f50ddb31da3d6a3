import type { Settings } from '../config/settings';
import type { Format } from './format';
import { NativeFormat } from './native';

/** What a format must know of the way its bytes travel. */
export interface Medium {
  /** Whether the items are in a record rather than in the cookie. */
  serverSide: boolean;
  /** The character set that the settings name for the database connection. */
  connectionCharset?: string;
}

export function chooseFormat(settings: Settings, medium: Medium): Format {
  if (!settings.usesLegacyFormat) return new NativeFormat(settings);
  const { legacyFormat } = require('./ci2') as typeof import('./ci2');
  return legacyFormat(settings, medium);
}
