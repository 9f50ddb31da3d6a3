// A private PostgreSQL and PgBouncer on loopback. They can be killed, frozen and brought back.
import { execFileSync, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { appendFileSync, chownSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import pg from 'pg';
import { eventually, freePort, launch, scratchFolder, supervise } from './servers.mjs';
import { postgresProgram, which } from './tools.mjs';

const HOST = '127.0.0.1';
/** Neither server will run as root. */
const OWNER = process.getuid() === 0 ? { uid: 65534, gid: 65534 } : {};

/** Runs SQL on a connection of its own, and gives the rows. */
export async function queryOnce(url, text, values) {
  const client = new pg.Client(url).on('error', () => {});
  await client.connect();
  const result = await client.query(text, values).finally(() => client.end());
  return result.rows;
}

function giveToOwner(path) {
  if (OWNER.uid) chownSync(path, OWNER.uid, OWNER.gid);
  return path;
}

function runProgram(name, args, cwd) {
  execFileSync(postgresProgram(name), args, { ...OWNER, cwd, stdio: 'pipe' });
}

/** Each of the server's processes has a process group of its own, so they get a signal one by one. */
function signalChildren(parent, signal) {
  const { stdout } = spawnSync('pgrep', ['-P', `${parent.pid}`], { encoding: 'utf8' });
  for (const pid of stdout.split('\n').filter(Boolean)) {
    try {
      process.kill(Number(pid), signal);
    } catch (error) {
      if (error.code !== 'ESRCH') throw error;
    }
  }
}

/**
 * `config` has settings for postgresql.conf. `certificates` turns TLS on, `access` replaces
 * pg_hba.conf, and `standbyOf` is a server to replicate.
 */
export async function startPostgres({ config, certificates, access, standbyOf } = {}) {
  const [folder, port] = [giveToOwner(scratchFolder()), await freePort()];
  const data = join(folder, 'data');
  if (standbyOf) {
    runProgram(
      'pg_basebackup',
      ['-d', standbyOf.url, '-D', data, '-R', '-N', '-c', 'fast'],
      folder,
    );
  } else {
    const options = ['-U', 'postgres', '-A', 'trust', '-E', 'UTF8', '--no-locale', '--no-sync'];
    runProgram('initdb', ['-D', data, ...options], folder);
  }
  const write = (name, content) => {
    writeFileSync(join(data, name), content, { mode: 0o600 });
    giveToOwner(join(data, name));
  };
  if (access) write('pg_hba.conf', access.join('\n'));
  if (certificates) {
    write('server.crt', readFileSync(certificates.server.cert));
    write('server.key', readFileSync(certificates.server.key));
    write('root.crt', readFileSync(certificates.ca));
  }
  const settings = {
    listen_addresses: HOST,
    port,
    unix_socket_directories: folder,
    dynamic_shared_memory_type: 'mmap',
    // The log is written at each commit, which survives a killed process, and is not synced.
    fsync: 'off',
    ...(certificates && { ssl: 'on', ssl_ca_file: 'root.crt' }),
    ...config,
  };
  const lines = Object.entries(settings).map(([name, value]) => `${name} = '${value}'\n`);
  appendFileSync(join(data, 'postgresql.conf'), lines.join(''));

  const socketUrl = `postgres://postgres@/postgres?host=${folder}&port=${port}`;
  // On SIGQUIT the server stops with no checkpoint, as in a crash, but frees its shared memory.
  const options = { ...OWNER, cwd: folder, stdio: 'ignore', killSignal: 'SIGQUIT' };
  let main;
  const server = {
    port,
    url: `postgres://postgres@${HOST}:${port}/postgres`,
    socketUrl,
    freeze() {
      main.kill('SIGSTOP');
      signalChildren(main, 'SIGSTOP');
    },
    async kill() {
      if (!main) return;
      const dying = main;
      main = undefined;
      dying.kill('SIGSTOP');
      signalChildren(dying, 'SIGKILL');
      dying.kill('SIGQUIT');
      dying.kill('SIGCONT');
      await once(dying, 'exit');
    },
    async revive() {
      main ??= launch(postgresProgram('postgres'), ['-D', data], options);
      signalChildren(main, 'SIGCONT');
      main.kill('SIGCONT');
      await eventually(() => queryOnce(socketUrl, 'SELECT 1'));
    },
  };
  await server.revive();
  return server;
}

/** PgBouncer in transaction mode. It changes server connection as often as it can. */
export async function startPgBouncer(postgres) {
  const [folder, port] = [giveToOwner(scratchFolder()), await freePort()];
  writeFileSync(
    join(folder, 'pgbouncer.ini'),
    [
      '[databases]',
      `postgres = host=${HOST} port=${postgres.port} user=postgres`,
      '[pgbouncer]',
      `listen_addr = ${HOST}`,
      `listen_port = ${port}`,
      'unix_socket_dir =',
      'auth_type = any',
      'pool_mode = transaction',
      'default_pool_size = 20',
      'server_round_robin = 1',
      'server_login_retry = 0',
    ].join('\n'),
    { mode: 0o644 },
  );
  const url = `postgres://postgres@${HOST}:${port}/postgres`;
  const user = OWNER.uid ? ['-u', 'nobody'] : [];
  const command = [which('pgbouncer'), ...user, join(folder, 'pgbouncer.ini')];
  return { ...(await supervise([command], () => queryOnce(url, 'SELECT 1'))), port, url };
}
