// Runs before any package is installed, so it is JavaScript and uses Node alone.
import { spawnSync } from 'node:child_process';
import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

export const ROOT = fileURLToPath(new URL('..', import.meta.url));

/**
 * Runs a fixed command line, and ends this process if it fails.
 * @param {string} command
 * @param {string} [cwd]
 * @returns {void}
 */
export function run(command, cwd = ROOT) {
  const { status } = spawnSync(command, { cwd, shell: true, stdio: 'inherit' });
  if (status === 0) return;
  console.error(`"${command}" failed.`);
  process.exit(status ?? 1);
}

/**
 * Installs a folder's npm packages, unless they are all there.
 * @param {string} [folder]
 * @returns {void}
 */
export function installPackages(folder = ROOT) {
  const manifest = JSON.parse(readFileSync(join(folder, 'package.json'), 'utf8'));
  const names = Object.keys({ ...manifest.dependencies, ...manifest.devDependencies });
  if (names.every((name) => existsSync(join(folder, 'node_modules', name)))) return;
  console.log('Installing npm packages…');
  run('npm ci --include=dev --ignore-scripts', folder);
}

/** @returns {void} */
export function installAndBuild() {
  installPackages();
  run('npm run --silent build');
}
