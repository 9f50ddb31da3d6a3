import type { Cluster, Redis, RedisOptions } from 'ioredis';
import type { Settings } from '../../lib/config/settings';
import { configError } from '../../lib/model/errors';
import type { Deadline } from '../../lib/model/store';

type Waiter = (error?: Error) => void;

/** An ioredis client, ours or the app's, that is given commands only while it is connected. */
export class Connection {
  readonly #client: Redis;
  readonly #isOwn: boolean;
  readonly #waiters = new Set<Waiter>();
  #lastError: Error | undefined;

  constructor(settings: Settings) {
    const appClient = asClient(settings.redis);
    this.#client = appClient ?? ownClient(settings);
    this.#isOwn = !appClient;
    if (this.#isOwn) this.#client.on('error', (error: Error) => (this.#lastError = error));
    this.#client.on('ready', this.#onReady).on('close', this.#onClose);
  }

  /** ioredis would queue the command, and run it long after its request had got a 503. */
  send<T>(command: (redis: Redis) => Promise<T>, deadline: Deadline): Promise<T> {
    if (this.#client.status === 'ready') return command(this.#client);
    return this.#nextAttempt(deadline).then(() => command(this.#client));
  }

  close(): void {
    this.#client.off('ready', this.#onReady).off('close', this.#onClose);
    if (this.#isOwn && this.#client.status !== 'wait') this.#client.disconnect();
  }

  #nextAttempt(deadline: Deadline): Promise<void> {
    return new Promise((resolve, reject) => {
      const { status } = this.#client;
      if (status === 'end' && !this.#isOwn) throw new Error('the Redis client has been closed');
      const waiter: Waiter = (error) => (error ? reject(error) : resolve());
      this.#waiters.add(waiter);
      deadline.onPass(() => this.#waiters.delete(waiter));
      // A failure reaches the waiters through the close event.
      if (status === 'wait' || status === 'end') this.#client.connect().catch(() => {});
    });
  }

  readonly #onReady = (): void => this.#wake();

  readonly #onClose = (): void =>
    this.#wake(this.#lastError ?? new Error('no connection to Redis'));

  #wake(error?: Error): void {
    this.#lastError = undefined;
    for (const waiter of this.#waiters) waiter(error);
    this.#waiters.clear();
  }
}

/** A cluster takes the same commands as a single server. */
function asClient(redis: unknown): Redis | undefined {
  const given = Object(redis) as Partial<Cluster> & { sendCommand?: unknown };
  if (typeof given.sendCommand !== 'function') return undefined;
  if (typeof given.status !== 'string') {
    throw configError('redis must be a client from ioredis. For another one, pass its URL.');
  }
  if (given.isCluster && given.options?.scaleReads !== 'master') {
    throw configError("Replicas may lag, so the redis cluster needs scaleReads: 'master'.");
  }
  return redis as Redis;
}

function ownClient({ redis, sess_store_timeout }: Settings): Redis {
  const isUrl = typeof redis === 'string';
  const isBadUrl = isUrl && !(/^rediss?:\/\//.test(redis) && URL.canParse(redis));
  if (redis === undefined || isBadUrl || Array.isArray(redis)) {
    throw configError(
      "The Redis driver needs the redis setting: a URL like 'redis://127.0.0.1:6379', with any " +
        'password URL-encoded, ioredis options, or your own ioredis client or Cluster.',
    );
  }
  const { Redis } = loadIoredis();
  const options: RedisOptions = {
    connectTimeout: sess_store_timeout * 1000,
    socketTimeout: sess_store_timeout * 1000,
    retryStrategy: (attempt) => Math.min(attempt * 25, 250, sess_store_timeout * 250),
    ...(isUrl ? {} : redis),
    lazyConnect: true,
    enableOfflineQueue: false,
    autoResendUnfulfilledCommands: false,
    maxRetriesPerRequest: 0,
  };
  return isUrl ? new Redis(redis, options) : new Redis(options);
}

function loadIoredis(): typeof import('ioredis') {
  try {
    require.resolve('ioredis');
  } catch {
    throw configError("sess_driver 'redis' needs the ioredis package. Run: npm install ioredis");
  }
  return require('ioredis') as typeof import('ioredis');
}
