// What this machine can test, and the servers that all test files share.
import { startPgBouncer, startPostgres } from './postgres-servers.mjs';
import { startMariaDb, startRedis, startRedisCluster, startShardedRedis } from './servers.mjs';
import { TOOLS } from './tools.mjs';

const isThere = Object.fromEntries(
  Object.entries(TOOLS).map(([name, tool]) => [name, Boolean(tool.isThere())]),
);

/** The tools for lack of which something was skipped. */
export const lacking = new Set();

/** `describe`, or `describe.skip` if one of the tools is missing. */
export function describeWith(tools, title, body) {
  const missing = tools.filter((name) => !isThere[name]);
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
  return (started[name] ??= STARTERS[name]());
}

export async function stopServers() {
  for (const starting of Object.values(started)) {
    const running = await starting;
    await running.kill();
  }
}
