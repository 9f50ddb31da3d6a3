import type { Settings } from '../config/settings';
import type { Format, StorageInfo } from './format';
import { NativeFormat } from './native/format';

/** The native format or one of CodeIgniter 2's. The repository for 3 and 4 creates its own. */
export function chooseFormat(settings: Settings, storage: StorageInfo): Format {
  if (!settings.usesLegacyFormat) return new NativeFormat(settings);
  // Most apps never need CodeIgniter 2's code, so it is loaded only here.
  const { createLegacyFormat } = require('./ci2') as typeof import('./ci2');
  return createLegacyFormat(settings, storage);
}
