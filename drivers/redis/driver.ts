import type { Settings } from '../../lib/config/settings';
import { configError } from '../../lib/model/errors';
import type { SessionStore } from '../../lib/model/store';
import { StoreDriver } from '../store-driver';

/** Keeps the items in Redis or Redis Cluster. Needs the ioredis package. */
export class RedisDriver extends StoreDriver {
  static openStore(settings: Settings): SessionStore {
    if (settings.usesLegacyFormat) {
      throw configError(
        'CodeIgniter 2 keeps no sessions in Redis, so sess_format and sess_accept_formats ' +
          'cannot name its formats with this driver. Use the driver that the PHP site uses.',
      );
    }
    return new (require('./store') as typeof import('./store')).RedisStore(settings);
  }
}
