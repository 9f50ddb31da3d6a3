import type { Settings } from '../../lib/config/settings';
import type { SessionStore } from '../../lib/model/store';
import { refuseCi2, StoreDriver } from '../store-driver';

/** Keeps each session in a file of the folder `sess_save_path`, for the processes of one machine. */
export class FilesDriver extends StoreDriver {
  static openStore(settings: Settings): SessionStore {
    refuseCi2(settings, 'files');
    const { FilesStore } = require('./store') as typeof import('./store');
    return new FilesStore(settings);
  }
}
