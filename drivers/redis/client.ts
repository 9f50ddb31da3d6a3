import { isIP } from 'node:net';
import type { Cluster, Redis, RedisOptions } from 'ioredis';
import { requireDecodable, splitOptions } from '../../lib/config/connection-options';
import type { Settings } from '../../lib/config/settings';
import { configError } from '../../lib/model/errors';
import { databaseNumber } from './database-number';

/**
 * The `redis` setting as a client, if the app gave its own, and undefined if it gave an address. A
 * Cluster is typed as `Redis` too, since it takes the same commands.
 */
export function asAppClient(redis: unknown): Redis | undefined {
  const given = Object(redis) as Partial<Cluster> & { sendCommand?: unknown };
  const looksLikeClient = typeof given.sendCommand === 'function' || 'then' in given;
  if (!looksLikeClient) return undefined;
  if (typeof given.status !== 'string') {
    throw configError('redis must be a client from ioredis. For another one, pass its URL.');
  }
  if (given.isCluster && given.options?.scaleReads !== 'master') {
    throw configError("Replicas may lag, so the redis cluster needs scaleReads: 'master'.");
  }
  return redis as Redis;
}

/** A client for the URL or options in the `redis` setting. It connects at its first use. */
export function createClient({ redis = [], sess_store_timeout }: Settings): Redis {
  if (Array.isArray(redis)) throw noAddressError();
  const { url, options: given } = splitOptions('redis', redis, ['host', 'path', 'sentinels']);
  const isUrl = typeof url === 'string' && /^rediss?:\/\//.test(url) && URL.canParse(url);
  if (url !== undefined && !isUrl) throw noAddressError();
  if (isUrl) requireDecodable('redis', url);
  const { Redis } = loadIoredis();
  const options: RedisOptions = {
    connectTimeout: sess_store_timeout * 1000,
    socketTimeout: sess_store_timeout * 1000,
    retryStrategy: (attempt) => Math.min(attempt * 25, 250, sess_store_timeout * 250),
    // The old primary takes writes for some seconds after a failover, and then loses them.
    failoverDetector: true,
    ...given,
    // `Connection` decides when to connect, and when to send a command again.
    lazyConnect: true,
    enableOfflineQueue: false,
    autoResendUnfulfilledCommands: false,
    maxRetriesPerRequest: 0,
  };
  const client = isUrl ? new Redis(url, options) : new Redis(options);
  // The client has merged the URL with the options by now, and has not connected yet.
  client.options.db = databaseNumber(isUrl ? url : undefined, given);
  addServerName(client.options);
  return client;
}

/** Hosted services route by the name in the TLS handshake, and Node sends none unless told to. */
function addServerName(options: RedisOptions): void {
  const isHostUsed = !options.path && !options.sentinels && !options.Connector;
  if (!options.tls || !isHostUsed) return;
  // For a rediss:// URL, tls is just true.
  const tls = typeof options.tls === 'object' ? options.tls : {};
  const host = tls.host ?? options.host;
  // TLS allows neither an IP address nor a final dot in a server name.
  if (!host || isIP(host)) return;
  options.tls = { ...tls, servername: tls.servername ?? host.replace(/\.$/, '') };
}

function noAddressError(): Error {
  return configError(
    "The Redis driver needs the redis setting: a URL like 'redis://127.0.0.1:6379', with any " +
      'password URL-encoded, ioredis options, or your own ioredis client or Cluster.',
  );
}

function loadIoredis(): typeof import('ioredis') {
  // Bundlers take a require() inside a try as optional.
  try {
    return require('ioredis') as typeof import('ioredis');
  } catch (error) {
    if (!String(error).includes('ioredis')) throw error;
    throw configError("sess_driver 'redis' needs the ioredis package. Run: npm install ioredis");
  }
}
