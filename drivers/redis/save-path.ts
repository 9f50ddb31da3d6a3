import type { RedisOptions } from 'ioredis';
import type { Settings } from '../../lib/config/settings';
import { configError } from '../../lib/model/errors';

const SAVE_PATH =
  /^(?:(?:unix:\/\/)?(\/[^?]+)|(?:(tcp|tls):\/\/)?(\[[^\]]+\]|[\w.-]+)(?::(\d+))?\/?)(?:\?(.*))?$/;

/** The redis setting and the keys' prefix, which `sess_save_path` gives in PHP's notation. */
export function readSavePath(settings: Settings): { settings: Settings; prefix?: string } {
  if (!settings.sess_save_path) return { settings };
  const match = SAVE_PATH.exec(settings.sess_save_path);
  if (!match) throw savePathError();
  const [, path, scheme, host, port = 6379, query = ''] = match;
  // CodeIgniter 4 decodes the values, and 3 takes them as they stand.
  const isRaw =
    settings.sess_format === 'native' ? settings.ci_version === 3 : settings.sess_format === 'ci3';
  const given = new URLSearchParams(isRaw ? query.replace(/[%+]/g, encodeURIComponent) : query);
  const db = Number(given.get('database') ?? 0);
  if (!Number.isInteger(db) || (path && !/^unix:|\.sock/.test(settings.sess_save_path)))
    throw savePathError();
  const redis: RedisOptions = {
    ...(path ? { path } : { host: host!.replace(/[[\]]/g, ''), port: Number(port) }),
    ...(scheme === 'tls' && { tls: {} }),
    username: given.get('auth[user]') ?? undefined,
    password: given.get('auth[pass]') ?? given.get('auth') ?? undefined,
    db,
  };
  return { settings: { ...settings, redis }, prefix: given.get('prefix') ?? undefined };
}

function savePathError(): Error {
  return configError(
    "With the Redis driver, sess_save_path must be like 'tcp://127.0.0.1:6379?auth=…&database=0'. " +
      'Correct it, or remove it and use the redis setting.',
  );
}
