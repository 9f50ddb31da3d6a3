import type { Settings } from '../config/settings';
import type { ItemRules } from './item-rules';

/** Returns the rules for `ci_version`. A version's code is loaded only if a site needs it. */
export function chooseRules(settings: Settings): ItemRules {
  switch (settings.ci_version) {
    case 2: {
      const { Version2Rules } = require('./version2/rules') as typeof import('./version2/rules');
      return new Version2Rules(settings);
    }
    case 3: {
      const { Version3Rules } = require('./version3/rules') as typeof import('./version3/rules');
      return new Version3Rules(settings);
    }
    case 4: {
      const { Version4Rules } = require('./version4/rules') as typeof import('./version4/rules');
      return new Version4Rules(settings);
    }
  }
}
