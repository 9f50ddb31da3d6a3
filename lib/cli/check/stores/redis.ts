// Looks for a session's key under any prefix, in every database of the configured server. A key is
// named <prefix><ID>, or under sess_match_ip <prefix><address>:<ID>.
import { isIP } from 'node:net';
import type { Redis } from 'ioredis';
import { asAppClient, createClient } from '../../../../drivers/redis/client';
import { RedisDriver } from '../../../../drivers/redis/driver';
import { readSavePath } from '../../../../drivers/redis/save-path';
import type { Settings } from '../../../config/settings';
import { toLiteral, type Fix } from '../config';
import type { FoundRecord, StoreSearch, Wanted } from './search';

/** How many databases Redis has by default. They are all tried if INFO is not allowed. */
const DEFAULT_DATABASES = 16;

interface Key {
  database: number;
  name: string;
  id: string;
}

export const redisSearch: StoreSearch = {
  driver: 'redis',
  Driver: RedisDriver,
  hasAddressInKey: true,
  canSearch: ({ redis, usesLegacyFormat }, isConfigured) =>
    !usesLegacyFormat && (isConfigured || Boolean(redis)),
  meansWrongPlace: ({ message }) => /Redis has no database/.test(message),

  find(given, wanted, isConfigured) {
    // Under another driver, sess_save_path is not the address of a server.
    const settings = isConfigured ? given : { ...given, sess_save_path: '' };
    const leftOver = given.sess_save_path && !isConfigured ? [REMOVE_SAVE_PATH] : [];
    return withClient(settings, async (client, configuredDatabase) => {
      const keys = await findKeys(client, configuredDatabase, wanted.ids);
      return keys.map((key): FoundRecord => {
        const { prefix, ip_address } = splitKey(key, wanted);
        const databaseFixes =
          key.database === configuredDatabase ? [] : [databaseFix(settings, client, key.database)];
        return {
          id: key.id,
          where: `Redis database ${key.database}, under the prefix ${toLiteral(prefix)}`,
          places: [
            [...leftOver, ...databaseFixes],
            [savePathFix(settings, client, key.database, prefix)],
          ],
          matchesIp: ip_address !== undefined,
          ip_address,
          remove: () => removeKey(settings, key),
        };
      });
    });
  },

  adviceIfMissing: () =>
    'No database of this Redis server has its key, or SCAN is not allowed. Set sess_save_path to ' +
    "the value in the site's config, with its host, port, database and prefix. Also see that " +
    "sess_driver is the site's.",
};

const REMOVE_SAVE_PATH: Fix = {
  setting: 'sess_save_path',
  value: undefined,
  reason: 'It would take the place of the redis setting.',
};

/** Lends `work` a connection of its own, which starts in database 0 and adds no prefix to keys. */
async function withClient<T>(
  settings: Settings,
  work: (client: Redis, configuredDatabase: number) => Promise<T>,
): Promise<T> {
  const connecting = readSavePath(settings).settings;
  const configured = asAppClient(connecting.redis) ?? createClient(connecting);
  const client = configured.duplicate({
    db: 0,
    keyPrefix: '',
    lazyConnect: true,
    retryStrategy: () => null,
    commandTimeout: settings.sess_store_timeout * 1000,
  });
  client.on('error', () => {});
  try {
    await client.connect();
    return await work(client, configured.options.db ?? 0);
  } finally {
    client.disconnect();
  }
}

/** The keys that end in these IDs, from the first database that has any. */
async function findKeys(client: Redis, configuredDatabase: number, ids: string[]): Promise<Key[]> {
  let selected = 0;
  for (const database of new Set([configuredDatabase, ...(await usedDatabases(client))])) {
    // Hosted services often have only database 0, and refuse SELECT.
    if (database !== selected && !(await client.select(database).catch(() => false))) continue;
    selected = database;
    const keys: Key[] = [];
    for (const id of ids) {
      for await (const names of client.scanStream({ match: `*${id}`, count: 5000 })) {
        keys.push(...(names as string[]).map((name) => ({ database, name, id })));
      }
    }
    if (keys.length > 0) return keys;
  }
  return [];
}

async function usedDatabases(client: Redis): Promise<number[]> {
  const info = await client.info('keyspace').catch(() => undefined);
  if (info === undefined) return Array.from({ length: DEFAULT_DATABASES }, (_, index) => index);
  return [...info.matchAll(/^db(\d+):/gm)].map(([, number]) => Number(number));
}

function removeKey(settings: Settings, { database, name }: Key): Promise<void> {
  return withClient(settings, async (client) => {
    if (database !== 0) await client.select(database);
    await client.del(name);
  });
}

function splitKey({ name, id }: Key, wanted: Wanted): { prefix: string; ip_address?: string } {
  const start = name.slice(0, -id.length);
  if (!start.endsWith(':')) return { prefix: start };
  // A prefix may end in characters that could begin an address, so the likely addresses come first.
  const text = start.slice(0, -1);
  const endings = [...text].map((_, index) => text.slice(index)).filter((ending) => isIP(ending));
  const ip_address = endings.find((ending) => wanted.addresses.includes(ending)) ?? endings[0];
  if (!ip_address) return { prefix: start };
  return { prefix: text.slice(0, -ip_address.length), ip_address };
}

function databaseFix(settings: Settings, client: Redis, database: number): Fix {
  if (settings.sess_save_path) return savePathFix(settings, client, database);
  return {
    setting: 'redis',
    value: { ...client.options, db: database },
    instruction: `Set the database in redis to ${database}, as the URL's path or as db.`,
    reason: "PHP's key is there.",
  };
}

/** Without `prefix`, the one in `sess_save_path` stays as it is. */
function savePathFix(settings: Settings, client: Redis, database: number, prefix?: string): Fix {
  // CodeIgniter 4 decodes the values of a save path, and 3 takes them as they stand.
  const encode = (text: string): string =>
    settings.sess_format === 'ci4' ? text.replace(/[%+&#]/g, encodeURIComponent) : text;
  const current = settings.sess_save_path || toSavePath(client, encode);
  const [server, ...query] = current.split('?');
  const replaced = prefix === undefined ? /^database=/ : /^(database|prefix)=/;
  const kept = query
    .join('?')
    .split('&')
    .filter((part) => part !== '' && !replaced.test(part));
  const added = [
    ...(database === 0 ? [] : [`database=${database}`]),
    ...(prefix === undefined ? [] : [`prefix=${encode(prefix)}`]),
  ];
  const join = (parts: string[]): string =>
    parts.length > 0 ? `${server}?${parts.join('&')}` : server!;

  // A password may have an & in it, so every part that is not known to be harmless is left out.
  const harmless = kept.filter((part) => /^(prefix|timeout)=/.test(part));
  const hasSecret = harmless.length < kept.length;
  const shown = toLiteral(join([...harmless, ...added]));
  return {
    setting: 'sess_save_path',
    value: join([...kept, ...added]),
    instruction: `Set sess_save_path to ${shown}${hasSecret ? ', with your auth= added' : ''}.`,
    reason: "PHP's key is there.",
  };
}

/** The redis setting in PHP's notation, which is the only one that has room for a prefix. */
function toSavePath({ options }: Redis, encode: (text: string) => string): string {
  const { host = '', port, path, tls, username, password } = options;
  const hostName = isIP(host) === 6 ? `[${host}]` : host;
  const server = path ? `unix://${path}` : `${tls ? 'tls' : 'tcp'}://${hostName}:${port}`;
  if (!password) return server;
  if (!username) return `${server}?auth=${encode(password)}`;
  return `${server}?auth[user]=${encode(username)}&auth[pass]=${encode(password)}`;
}
