import type { Settings } from '../../lib/config/settings';
import type { Database } from './database';

/** The database that the `database` setting names. Only that one's code is loaded. */
export function chooseDatabase({ database }: Settings): Database {
  if (namesPostgres(database))
    return (require('./postgres') as typeof import('./postgres')).postgres;
  return (require('./mysql') as typeof import('./mysql')).mysql;
}

/** The SQL that creates the session table. */
export function createTableSql(settings: Settings): string {
  return chooseDatabase(settings).createTableSql(settings);
}

/** Options with no URL are MySQL's, since both clients call them host, user and password. */
function namesPostgres(database: unknown): boolean {
  const given = Object(database) as Record<string, unknown>;
  const isPgPool = typeof given.connect === 'function' && 'totalCount' in given;
  const url = typeof database === 'string' ? database : (given.url ?? given.uri);
  return isPgPool || (typeof url === 'string' && /^postgres(ql)?:\/\//.test(url));
}
