// Private servers on free loopback ports. Each can be killed, frozen and brought back.
import { execFileSync, spawn } from 'node:child_process';
import { createHash, randomInt } from 'node:crypto';
import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import {
  cpSync,
  existsSync,
  mkdirSync,
  mkdtempSync,
  renameSync,
  rmSync,
  statSync,
  writeFileSync,
} from 'node:fs';
import net from 'node:net';
import { tmpdir, userInfo } from 'node:os';
import { join } from 'node:path';
import { setTimeout as pause } from 'node:timers/promises';
import { Cluster, Redis } from 'ioredis';
import mysql from 'mysql2/promise';
import { CACHE } from '../../examples/setup.mjs';
import { which } from './tools.mjs';

const HOST = '127.0.0.1';
/** Each child, and the signal that ends it. */
const children = new Map();
const folders = [];

process.on('exit', () => {
  for (const [child, signal] of children) child.kill(signal);
  for (const folder of folders) rmSync(folder, { recursive: true, force: true, maxRetries: 5 });
});
for (const signal of ['SIGINT', 'SIGTERM']) process.once(signal, () => process.exit(130));

/** A folder that goes when the process ends. */
export function scratchFolder() {
  folders.push(mkdtempSync(join(tmpdir(), 'ci-session-')));
  return folders.at(-1);
}

/** A child that cannot outlive the process. */
export function launch(command, args, options = { stdio: 'ignore' }) {
  const child = spawn(command, args, options);
  children.set(child, options.killSignal ?? 'SIGKILL');
  child.once('exit', () => children.delete(child));
  return child;
}

export async function stop(child) {
  if (!children.has(child)) return;
  child.kill('SIGKILL');
  await once(child, 'exit');
}

/** Whether a socket that was told to listen could do so. */
const listens = (socket) =>
  once(socket, 'listening').then(
    () => true,
    () => false,
  );

/**
 * A TCP port that no other test takes, even while its server is down. It is below the range that
 * the system gives to listen(0) and to clients. Test processes keep out of each other's way by
 * holding the UDP port of the same number until they end.
 */
export async function freePort() {
  for (let attempt = 0; attempt < 100; attempt++) {
    const port = randomInt(20_000, 32_768);
    const claim = createSocket('udp4').bind(port, HOST).unref();
    if (await listens(claim)) {
      const probe = net.createServer().listen(port, HOST);
      if (await listens(probe)) {
        await once(probe.close(), 'close');
        return port;
      }
    }
    claim.close();
  }
  throw new Error(`No port from 20000 to 32767 can be opened on ${HOST}.`);
}

/** Polls until `check` stops throwing, for what another process does in its own time. */
export async function eventually(check, seconds = 25) {
  for (const end = performance.now() + seconds * 1000; ; await pause(20)) {
    try {
      return await check();
    } catch (error) {
      if (performance.now() > end) throw error;
    }
  }
}

export async function supervise(commands, check) {
  let running = [];
  const signal = (name) => running.forEach((child) => child.kill(name));
  const server = {
    pids: () => running.map(({ pid }) => pid),
    freeze: () => signal('SIGSTOP'),
    async kill() {
      await Promise.all(running.splice(0).map(stop));
    },
    async revive() {
      signal('SIGCONT');
      if (running.length === 0) running = commands.map(([file, ...args]) => launch(file, args));
      await eventually(check);
    },
  };
  await server.revive();
  return server;
}

/**
 * A data folder as mariadb-install-db leaves it, to be copied. It is made once for each build of
 * the server, and gets its name only when complete, so runs that start together never see half.
 */
function emptyDataFolder() {
  const args = [
    '--no-defaults',
    `--user=${userInfo().username}`,
    '--auth-root-authentication-method=normal',
  ];
  const { size, mtimeMs } = statSync(which('mariadbd'));
  const hash = createHash('sha256').update([which('mariadbd'), size, mtimeMs, ...args].join());
  const cached = join(CACHE, `mariadb-${hash.digest('hex').slice(0, 16)}`);
  if (existsSync(cached)) return cached;

  // The installer is a shell script that fails on some paths, such as one with a space in it.
  const installed = scratchFolder();
  const places = [`--datadir=${installed}/data`, `--tmpdir=${installed}`];
  execFileSync(which('mariadb-install-db'), [...args, ...places], { stdio: 'ignore' });
  mkdirSync(CACHE, { recursive: true });
  const unfinished = mkdtempSync(`${cached}-`);
  folders.push(unfinished);
  cpSync(`${installed}/data`, unfinished, { recursive: true });
  try {
    renameSync(unfinished, cached);
  } catch (error) {
    const isMadeByAnotherRun = existsSync(cached);
    if (!isMadeByAnotherRun) throw error;
  }
  return cached;
}

export async function startMariaDb(extraArgs = []) {
  if (process.env.TEST_DATABASE_URL) return relay(process.env.TEST_DATABASE_URL);
  const [folder, port] = [scratchFolder(), await freePort()];
  const common = ['--no-defaults', `--datadir=${folder}/data`, `--user=${userInfo().username}`];
  cpSync(emptyDataFolder(), `${folder}/data`, { recursive: true });
  // A server that starts deletes the temporary tables in its tmpdir, those of other servers too.
  common.push(`--tmpdir=${folder}`);
  const command = [which('mariadbd'), ...common, `--bind-address=${HOST}`, `--port=${port}`];
  // The log is written at each commit, which survives a killed process, and is not synced.
  command.push(`--socket=${folder}/socket`, '--innodb-flush-log-at-trx-commit=2', ...extraArgs);
  const server = await supervise([command], async () => {
    const connection = await mysql.createConnection({ host: HOST, port, user: 'root' });
    await connection.query('CREATE DATABASE IF NOT EXISTS sessions CHARACTER SET utf8mb4');
    await connection.end();
  });
  return { ...server, url: `mysql://root@${HOST}:${port}/sessions` };
}

/** A server that is not ours cannot be killed, so its faults happen in the network before it. */
async function relay(target) {
  const url = new URL(target);
  const upstream = { host: url.hostname, port: Number(url.port || 3306) };
  const port = await freePort();
  const sockets = new Set();
  let isFrozen = false;
  const join = (from, to) => {
    sockets.add(from);
    from.on('data', (data) => to.write(data)).on('error', () => {});
    from.on('close', () => (sockets.delete(from), to.destroy()));
    from.setNoDelay();
    if (isFrozen) from.pause();
  };
  const listener = net.createServer((client) => {
    const server = net.connect(upstream);
    join(client, server);
    join(server, client);
  });
  const server = {
    pids: () => [],
    url: Object.assign(url, { hostname: HOST, port }).href,
    freeze() {
      isFrozen = true;
      for (const socket of sockets) socket.pause();
    },
    async kill() {
      listener.close();
      for (const socket of sockets) socket.destroy();
    },
    async revive() {
      isFrozen = false;
      for (const socket of sockets) socket.resume();
      if (!listener.listening) await once(listener.listen(port, HOST), 'listening');
    },
  };
  await server.revive();
  return server;
}

const DURABLE = ['--appendonly', 'yes', '--appendfsync', 'no'];

function redisCommand(port, extraArgs) {
  const place = ['--bind', HOST, '--port', `${port}`, '--dir', scratchFolder()];
  return [which('redis-server'), ...place, '--save', '', ...extraArgs];
}

export async function ask(port, ...command) {
  const redis = new Redis({ host: HOST, port, retryStrategy: null }).on('error', () => {});
  return redis.call(...command).finally(() => redis.disconnect());
}

export async function startRedis(extraArgs = DURABLE) {
  const port = await freePort();
  const server = await supervise([redisCommand(port, extraArgs)], () => ask(port, 'DBSIZE'));
  return { ...server, port, url: `redis://${HOST}:${port}` };
}

export async function startRedisCluster() {
  const nodes = [];
  for (let i = 0; i < 3; i++) nodes.push({ port: await freePort(), bus: await freePort() });
  const commands = nodes.map(({ port, bus }) =>
    redisCommand(port, [...DURABLE, '--cluster-enabled', 'yes', '--cluster-port', `${bus}`]),
  );
  const check = async () => {
    for (const [i, { port }] of nodes.entries()) {
      if (/myself.* connected\s*$/m.test(await ask(port, 'CLUSTER', 'NODES'))) {
        const [first, next] = [i, i + 1].map((n) => Math.floor((16384 * n) / 3));
        await ask(port, 'CLUSTER', 'MEET', HOST, nodes[0].port, nodes[0].bus);
        await ask(port, 'CLUSTER', 'ADDSLOTSRANGE', first, next - 1);
      }
    }
    for (const { port } of nodes) {
      if (!(await ask(port, 'CLUSTER', 'INFO')).includes('state:ok')) throw new Error('no cluster');
    }
  };
  const server = await supervise(commands, check);
  return { ...server, nodes: nodes.map(({ port }) => ({ host: HOST, port })) };
}

/** One node with all the slots. Like a hosted cluster behind one address, it answers CROSSSLOT. */
export async function startShardedRedis() {
  const args = ['--cluster-enabled', 'yes', '--cluster-port', `${await freePort()}`];
  const server = await startRedis(args);
  await ask(server.port, 'CLUSTER', 'ADDSLOTSRANGE', 0, 16383);
  await eventually(async () => {
    const info = await ask(server.port, 'CLUSTER', 'INFO');
    if (!info.includes('state:ok')) throw new Error('no cluster');
  });
  return server;
}

export function connectCluster(nodes) {
  return new Cluster(nodes, { clusterRetryStrategy: () => 50 }).on('error', () => {});
}

export async function startSentinel(primaryPort) {
  const [folder, port] = [scratchFolder(), await freePort()];
  const lines = [`bind ${HOST}`, `port ${port}`, `sentinel monitor main ${HOST} ${primaryPort} 1`];
  writeFileSync(join(folder, 'conf'), lines.join('\n'));
  const command = [which('redis-server'), join(folder, 'conf'), '--sentinel'];
  return { ...(await supervise([command], () => ask(port, 'PING'))), port };
}

/** nginx as a shared cache that stores responses even with a Set-Cookie, as many CDNs do. */
export async function startCache(upstream) {
  const [folder, port] = [scratchFolder(), await freePort()];
  const temps = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi'];
  writeFileSync(
    join(folder, 'conf'),
    `daemon off; master_process off; pid pid; user ${userInfo().username}; events {}
    http {
      access_log off; ${temps.map((name) => `${name}_temp_path ${name};`).join(' ')}
      proxy_cache_path cache keys_zone=pages:1m;
      server {
        listen ${HOST}:${port};
        location / {
          proxy_pass ${upstream}; proxy_set_header Host $http_host;
          proxy_cache pages; proxy_ignore_headers Set-Cookie;
          add_header X-Cache $upstream_cache_status;
        }
      }
    }`,
  );
  const url = `http://${HOST}:${port}`;
  const command = [which('nginx'), '-p', folder, '-c', 'conf', '-e', 'errors'];
  return { ...(await supervise([command], () => fetch(url))), url };
}
