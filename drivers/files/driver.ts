import type { Settings } from '../../lib/config/settings';
import type { PhpStore } from '../../lib/model/php-store';
import type { SessionStore } from '../../lib/model/store';
import { OPEN_SHARED, refuseCi2, StoreDriver } from '../store-driver';

/** Keeps each session in a file of the folder `sess_save_path`, for the processes of one machine. */
export class FilesDriver extends StoreDriver {
  static openStore(settings: Settings): SessionStore {
    refuseCi2(settings, 'files');
    return new (require('./store') as typeof import('./store')).FilesStore(settings);
  }

  static [OPEN_SHARED](settings: Settings): PhpStore {
    return new (require('./php-store') as typeof import('./php-store')).PhpFilesStore(settings);
  }
}
