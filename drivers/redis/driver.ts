import type { Settings } from '../../lib/config/settings';
import type { PhpStore } from '../../lib/model/php-store';
import type { SessionStore } from '../../lib/model/store';
import { OPEN_SHARED, refuseCi2, StoreDriver } from '../store-driver';

/** Keeps the items in Redis or Redis Cluster. Needs the ioredis package. */
export class RedisDriver extends StoreDriver {
  static openStore(settings: Settings): SessionStore {
    refuseCi2(settings, 'Redis');
    return new (require('./store') as typeof import('./store')).RedisStore(settings);
  }

  static [OPEN_SHARED](settings: Settings): PhpStore {
    return new (require('./php-store') as typeof import('./php-store')).PhpRedisStore(settings);
  }
}
