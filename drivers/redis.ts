import type { Settings } from '../lib/config/settings';
import { configError } from '../lib/errors';
import type { SessionStore } from '../lib/store/contract';
import { StoreDriver } from './store';

/** Keeps the items in Redis or Redis Cluster. Needs the ioredis package. */
export class RedisDriver extends StoreDriver {
  static openStore(settings: Settings): SessionStore {
    if (settings.usesLegacyFormat) {
      throw configError(
        'CodeIgniter 2 keeps no sessions in Redis, so sess_format and sess_accept_formats ' +
          'cannot name its formats with this driver. Use the driver that the PHP site uses.',
      );
    }
    const { RedisStore } = require('./ioredis/store') as typeof import('./ioredis/store');
    return new RedisStore(settings);
  }
}
