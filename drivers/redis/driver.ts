import type { Settings } from '../../lib/config/settings';
import type { SharedStore } from '../../lib/model/shared-store';
import type { SessionStore } from '../../lib/model/store';
import { OPEN_SHARED, refuseCi2, StoreDriver } from '../store-driver';

/** Keeps the items in Redis or Redis Cluster. Needs the ioredis package. */
export class RedisDriver extends StoreDriver {
  static openStore(settings: Settings): SessionStore {
    refuseCi2(settings, 'Redis');
    return new (require('./store') as typeof import('./store')).RedisStore(settings);
  }

  static [OPEN_SHARED](settings: Settings): SharedStore {
    return new (require('./shared-store') as typeof import('./shared-store')).SharedRedis(settings);
  }
}
