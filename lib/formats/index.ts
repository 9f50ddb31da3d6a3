import type { Settings } from '../config/settings';
import type { Format, Medium } from './format';
import { NativeFormat } from './native/format';

export function chooseFormat(settings: Settings, medium: Medium): Format {
  if (!settings.usesLegacyFormat) return new NativeFormat(settings);
  return (require('./ci2') as typeof import('./ci2')).legacyFormat(settings, medium);
}
