import type { Settings } from '../config/settings';
import type { ItemRules } from './item-rules';

export function chooseRules(settings: Settings): ItemRules {
  switch (settings.ci_version) {
    case 2:
      return new (require('./version2/rules') as typeof import('./version2/rules')).Version2(
        settings,
      );
    case 3:
      return new (require('./version3/rules') as typeof import('./version3/rules')).Version3(
        settings,
      );
    case 4:
      return new (require('./version4/rules') as typeof import('./version4/rules')).Version4(
        settings,
      );
  }
}
