import type { Redis } from 'ioredis';
import { configError, warnOnce } from '../../lib/model/errors';
import { isReplyError } from './replies';

/**
 * The database that the redis setting names. ioredis reads a URL's path and `db`, in the order
 * used here, and ignores `database`, which is PHP's word.
 */
export function databaseNumber(url: string | undefined, options: Record<string, unknown>): number {
  const parsed = url === undefined ? undefined : new URL(url);
  const candidates = [
    parsed?.pathname.slice(1),
    parsed?.searchParams.getAll('db').at(-1),
    options.db,
    parsed?.searchParams.getAll('database').at(-1),
    options.database,
  ];
  const numbers = candidates
    .filter((value) => value !== undefined && value !== null && value !== '')
    .map((value) => (typeof value === 'string' ? parseInt(value, 10) : Number(value)));
  const chosen = numbers[0] || 0;
  if (numbers.every((number) => number === chosen)) return chosen;

  // The value is left out, since in a URL that is badly encoded it can be part of the password.
  const problem = numbers.some(Number.isNaN)
    ? 'names a database that is not a number'
    : 'names different databases';
  warnOnce(
    options,
    'SESSION_REDIS_DATABASE',
    `The redis setting ${problem}, and database ${chosen} is used. Give one number, as the ` +
      "URL's path, as db or as database.",
  );
  return chosen;
}

/**
 * Throws unless the client can select its database. When the server refuses the SELECT of a new
 * connection, ioredis itself goes on in database 0.
 */
export async function requireDatabase(client: Redis): Promise<void> {
  // An app may have selected another database than the one in its client's options.
  const number = client.isCluster ? 0 : (client.condition?.select ?? client.options.db);
  if (!number) return;
  try {
    await client.select(number);
  } catch (error) {
    if (!isReplyError(error) || /^(BUSY|LOADING|NOAUTH)\b/.test(error.message)) throw error;
    throw configError(
      /out of range|not an integer|cluster mode|invalid/i.test(error.message)
        ? `Redis has no database ${number}. Name one that exists: many hosted services have only 0.`
        : `Redis does not allow SELECT, which database ${number} needs. Allow it, or use database 0.`,
    );
  }
}
