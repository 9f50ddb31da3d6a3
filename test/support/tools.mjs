// The system programs that tests use, and how to get them.
import { spawnSync } from 'node:child_process';
import { existsSync, readdirSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import { run } from '../../examples/setup.mjs';

export function which(...names) {
  const folders = [...process.env.PATH.split(delimiter), '/usr/sbin'];
  return names.flatMap((name) => folders.map((folder) => join(folder, name))).find(existsSync);
}

/** Debian keeps PostgreSQL's programs off the PATH, in a folder for each version. */
export function postgresProgram(name) {
  const root = '/usr/lib/postgresql';
  const versions = existsSync(root) ? readdirSync(root).sort((a, b) => b - a) : [];
  const folder = versions
    .map((version) => join(root, version, 'bin'))
    .find((bin) => existsSync(join(bin, 'initdb')));
  return folder ? join(folder, name) : which(name);
}

const PHP_CHECK =
  'exit(array_diff(["mcrypt", "mysqli", "pgsql", "redis"], get_loaded_extensions()) ? 1 : 0);';

export const TOOLS = {
  mariadb: {
    packages: 'mariadb-server',
    isThere: () =>
      process.env.TEST_DATABASE_URL || (which('mariadbd') && which('mariadb-install-db')),
  },
  postgres: {
    packages: 'postgresql pgbouncer procps',
    isThere: () => postgresProgram('initdb') && which('pgbouncer') && which('pgrep'),
  },
  redis: { packages: 'redis-server', isThere: () => which('redis-server') },
  php: {
    packages: 'php-cli php-mcrypt php-mysql php-pgsql php-redis',
    isThere: () => spawnSync('php', ['-r', PHP_CHECK]).status === 0,
  },
  chromium: { packages: 'chromium', isThere: () => which('chromium', 'chromium-browser') },
  nginx: { packages: 'nginx-light', isThere: () => which('nginx') },
  apache: { packages: 'apache2-bin', isThere: () => which('apache2') },
  wrk: { packages: 'wrk', isThere: () => which('wrk') },
};

export function installTools(
  names = ['mariadb', 'postgres', 'redis', 'php', 'chromium', 'nginx', 'apache'],
) {
  const missing = names.filter((name) => !TOOLS[name].isThere());
  if (missing.length === 0) return;
  const packages = missing.map((name) => TOOLS[name].packages).join(' ');
  if (!which('apt-get')) {
    console.error(`There is no apt here. Install these, or their equivalents: ${packages}`);
    process.exit(1);
  }
  console.log(`Installing with apt: ${packages}`);
  const apt = `${process.getuid() === 0 ? '' : 'sudo '}env DEBIAN_FRONTEND=noninteractive apt-get -qq`;
  run(`${apt} update`);
  run(`${apt} install -y --no-install-recommends ${packages}`);
}
