import type { DriverClass, Settings } from '../../lib/config/settings';
import type { PhpStore } from '../../lib/model/php-store';
import type { SessionStore } from '../../lib/model/store';
import { OPEN_PHP_STORE, refuseCi2, StoreDriver, warnOfOwnStore } from '../store-driver';

// store.ts reads and writes our own files, and php-store.ts those of CodeIgniter 3 and 4.
// ../store-driver.ts says which repository loads, saves and ends sessions in each.

/** Keeps each session in a file of the folder `sess_save_path`, for the processes of one machine. */
export class FilesDriver extends StoreDriver {
  static openStore(settings: Settings): SessionStore {
    refuseCi2(settings, 'files');
    const { FilesStore } = require('./store') as typeof import('./store');
    return new FilesStore(settings);
  }

  /** @internal */
  static override readonly [OPEN_PHP_STORE] = function (
    this: unknown,
    settings: Settings,
  ): PhpStore {
    warnOfOwnStore(this as DriverClass, FilesDriver, settings);
    const { PhpFilesStore } = require('./php-store') as typeof import('./php-store');
    return new PhpFilesStore(settings);
  };
}
