// What this machine can test, and the servers that all test files share.
import { startPgBouncer, startPostgres } from './postgres-servers.mjs';
import { startMariaDb, startRedis, startRedisCluster, startShardedRedis } from './servers.mjs';
import { TOOLS } from './tools.mjs';

/** Whether this is `npm test` with no file. */
const isQuick = process.env.TEST_QUICK === 'true';

const found = {};
const isThere = (name) => (found[name] ??= Boolean(TOOLS[name].isThere()));

/** The tools for lack of which something was skipped. */
export const lacking = new Set();

/** `describe`, or `describe.skip` if one of the tools is missing. A quick run uses no tool. */
export function describeWith(tools, title, body) {
  if (isQuick && tools.length > 0) return undefined;
  const missing = tools.filter((name) => !isThere(name));
  for (const name of missing) lacking.add(name);
  return (missing.length > 0 ? describe.skip : describe)(title, body);
}

const STARTERS = {
  mariadb: startMariaDb,
  postgres: startPostgres,
  pgbouncer: async () => startPgBouncer(await server('postgres')),
  redis: startRedis,
  cluster: startRedisCluster,
  sharded: startShardedRedis,
};
const started = {};

/** Starts the server on first use. */
export function server(name) {
  if (isQuick) throw new Error(`This test uses ${name}, so it must be inside describeWith().`);
  return (started[name] ??= STARTERS[name]());
}

export async function stopServers() {
  for (const starting of Object.values(started)) {
    const running = await starting;
    await running.kill();
  }
}
