import type { DriverClass, Settings } from '../../lib/config/settings';
import type { PhpStore } from '../../lib/model/php-store';
import type { SessionStore } from '../../lib/model/store';
import { OPEN_PHP_STORE, refuseCi2, StoreDriver, warnOfOwnStore } from '../store-driver';

// store.ts reads and writes our own keys, and php-store.ts those of CodeIgniter 3 and 4.
// ../store-driver.ts says which repository loads, saves and ends sessions in each.

/** Keeps the items in Redis or Redis Cluster. Needs the ioredis package. */
export class RedisDriver extends StoreDriver {
  static openStore(settings: Settings): SessionStore {
    refuseCi2(settings, 'Redis');
    const { RedisStore } = require('./store') as typeof import('./store');
    return new RedisStore(settings);
  }

  /** @internal */
  static override readonly [OPEN_PHP_STORE] = function (
    this: unknown,
    settings: Settings,
  ): PhpStore {
    warnOfOwnStore(this as DriverClass, RedisDriver, settings);
    const { PhpRedisStore } = require('./php-store') as typeof import('./php-store');
    return new PhpRedisStore(settings);
  };
}
