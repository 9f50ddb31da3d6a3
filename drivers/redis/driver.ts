import type { Settings } from '../../lib/config/settings';
import type { SessionStore } from '../../lib/model/store';
import { refuseCi2, StoreDriver } from '../store-driver';

/** Keeps the items in Redis or Redis Cluster. Needs the ioredis package. */
export class RedisDriver extends StoreDriver {
  static openStore(settings: Settings): SessionStore {
    refuseCi2(settings, 'Redis');
    const { RedisStore } = require('./store') as typeof import('./store');
    return new RedisStore(settings);
  }
}
