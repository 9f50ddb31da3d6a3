import type { RedisOptions } from 'ioredis';
import type { Settings } from '../../lib/config/settings';
import { configError, warnOnce } from '../../lib/model/errors';
import { readByPatterns, readLikeUrl, type Query } from './save-path-query';

// Turns a `sess_save_path` in PHP's notation, such as tcp://host:6379?auth=secret, into settings.

const SOCKET = /^(?:(unix|tcp):\/\/)?(\/.+)$/;
const HOST = /^(?:(tcp|tls|ssl|tlsv1\.[23]):\/\/)?(\[[^\]]+\]|[\w.-]+)(?::(\d+))?\/?$/;

interface SavePath {
  /** The settings, with the server in `redis`. */
  settings: Settings;
  /** The keys' prefix, if the path names one. */
  prefix?: string | undefined;
  /** The password as CodeIgniter 4 read it before 4.5, if that is another. */
  otherPassword?: string | undefined;
}

export function readSavePath(settings: Settings): SavePath {
  const { sess_save_path } = settings;
  if (!sess_save_path) return { settings };
  const [address = '', ...afterMark] = sess_save_path.split('?');
  const queryText = afterMark.join('?');
  const server = readAddress(address);
  const { username, password, database, prefix } = readQuery(queryText, settings);
  const redis: RedisOptions = { ...server, username, password, db: database };

  if (settings.sharesPhpSessions && server.host && address.endsWith('/') && queryText) {
    warn(
      settings,
      'has a / before its ?. CodeIgniter then ignores all that follows, and Node does not. If the ' +
        "PHP site's path has that /, remove it and all that follows here. Otherwise remove only the /.",
    );
  }
  const undecoded = readByPatterns(queryText).password;
  const otherPassword = !username && undecoded !== password ? undecoded : undefined;
  return { settings: { ...settings, redis }, prefix, otherPassword };
}

function readAddress(address: string): RedisOptions {
  const [, socketScheme, path] = SOCKET.exec(address) ?? [];
  if (path) {
    // Any other path is most likely a folder, left over from the files driver.
    if (!socketScheme && !path.includes('.sock')) throw savePathError();
    return { path };
  }
  const [, scheme = 'tcp', host, port] = HOST.exec(address) ?? [];
  if (!host) throw savePathError();
  return {
    host: host.replace(/[[\]]/g, ''),
    port: Number(port) || 6379,
    ...(scheme !== 'tcp' && { tls: {} }),
  };
}

function readQuery(text: string, settings: Settings): Query {
  switch (settings.sess_format) {
    case 'ci3':
      return readForVersion3(text);
    case 'ci4':
      return readForVersion4(text, settings);
    default:
      return readForNative(text, settings);
  }
}

/** Version 3 knows no user names. A path may still give one, for Node to have a user of its own. */
function readForVersion3(text: string): Query {
  const query = readByPatterns(text);
  const { username, password } = readLikeUrl(withoutDecoding(text));
  return username === undefined && query.password ? query : { ...query, username, password };
}

/** The settings do not say which release PHP runs, so this follows 4.5 and warns where that matters. */
function readForVersion4(text: string, settings: Settings): Query {
  const query = readLikeUrl(text);
  const earlier = readByPatterns(text);
  // These escapes are the only way to write some characters here, so they are taken as meant.
  const earlierPrefix = earlier.prefix?.replace(/%(20|25|26|2B)/gi, decodeURIComponent);
  if (query.prefix !== earlierPrefix || query.database !== earlier.database) {
    warn(
      settings,
      'has a prefix or database that CodeIgniter reads in one way before 4.5, and in another from ' +
        '4.5 on. Node follows 4.5. For an earlier release, remove an empty prefix=, write + as %2B ' +
        'and % as %25, and keep only the first of a repeated name.',
    );
  }
  return query;
}

/** No PHP reads these keys, and where they are stored must not change from release to release. */
function readForNative(text: string, { ci_version }: Settings): Query {
  const encoded = ci_version === 3 ? withoutDecoding(text) : text;
  const values = new URLSearchParams(encoded);
  const database = Number(values.get('database') ?? 0);
  if (!Number.isInteger(database)) throw savePathError();
  return { ...readLikeUrl(encoded), database, prefix: values.get('prefix') ?? undefined };
}

/** Escapes a query so that decoding it gives the values as they were written. */
function withoutDecoding(text: string): string {
  return text.replace(/[%+]/g, encodeURIComponent);
}

function warn(settings: Settings, problem: string): void {
  warnOnce(settings, 'SESSION_REDIS_SAVE_PATH', `sess_save_path ${problem}`);
}

function savePathError(): Error {
  return configError(
    "With the Redis driver, sess_save_path must be like 'tcp://127.0.0.1:6379?auth=…&database=0' " +
      "or 'unix:///run/redis.sock'. Correct it, or remove it and use the redis setting.",
  );
}
