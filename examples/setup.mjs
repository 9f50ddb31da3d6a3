// Runs before any package is installed, so it is JavaScript and uses Node alone.
import { spawnSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import fs, { existsSync, readFileSync } from 'node:fs';
import { join, relative } from 'node:path';
import { fileURLToPath } from 'node:url';

export const ROOT = fileURLToPath(new URL('..', import.meta.url));

/** What one run leaves for the next. It is not in node_modules, which checkouts may share. */
export const CACHE = join(ROOT, '.cache');

/** Everything that decides what the compiler writes. */
const BUILD_INPUTS = [
  'lib',
  'drivers',
  'tsconfig.json',
  'package.json',
  'package-lock.json',
  'node_modules/typescript/package.json',
];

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

/**
 * A hash of the names and contents of the files at these paths. Times are left out, since they say
 * nothing of a file that was deleted, or that was put back with its old time.
 * @param {string} folder
 * @param {string[]} paths
 * @returns {string}
 */
function hashFiles(folder, paths) {
  const hash = createHash('sha256');
  /** @param {string} path */
  const add = (path) => {
    const stats = fs.statSync(join(folder, path), { throwIfNoEntry: false });
    if (stats?.isDirectory()) {
      for (const name of fs.readdirSync(join(folder, path)).sort()) add(join(path, name));
    } else if (stats) {
      hash.update(`${path}\0${stats.size}\0`).update(readFileSync(join(folder, path)));
    }
  };
  paths.forEach(add);
  return hash.digest('hex');
}

/**
 * Builds dist/, unless it is what these very sources gave last time. The output is hashed too,
 * because `npm run build` or an editor may have written to it since, from other sources.
 * @returns {void}
 */
function buildIfChanged() {
  const stampFile = join(CACHE, 'last-build');
  const sources = hashFiles(ROOT, BUILD_INPUTS);
  const stamp = existsSync(stampFile) ? readFileSync(stampFile, 'utf8') : '';
  if (stamp === `${sources} ${hashFiles(ROOT, ['dist'])}`) return;

  // The compiler writes to a new folder, so that another run can go on using dist/ meanwhile.
  fs.mkdirSync(CACHE, { recursive: true });
  const folder = fs.mkdtempSync(join(CACHE, 'build-'));
  process.once('exit', () => fs.rmSync(folder, { recursive: true, force: true }));
  run(`node node_modules/typescript/bin/tsc --outDir ${relative(ROOT, join(folder, 'dist'))}`);
  const output = hashFiles(folder, ['dist']);
  if (output !== hashFiles(ROOT, ['dist'])) replaceDist(folder);
  // If a source was saved during the build, the output may come from either version of it.
  if (sources === hashFiles(ROOT, BUILD_INPUTS))
    fs.writeFileSync(stampFile, `${sources} ${output}`);
}

/**
 * Puts the dist/ that is in `folder` in place of the project's.
 * @param {string} folder
 * @returns {void}
 */
function replaceDist(folder) {
  const dist = join(ROOT, 'dist');
  try {
    if (existsSync(dist)) fs.renameSync(dist, join(folder, 'old'));
    fs.renameSync(join(folder, 'dist'), dist);
  } catch (error) {
    // Another run may be replacing dist/ at the same moment.
    const { code } = /** @type {NodeJS.ErrnoException} */ (error);
    if (code !== 'ENOENT' && code !== 'ENOTEMPTY') throw error;
    if (!existsSync(join(folder, 'dist'))) throw error;
    fs.rmSync(join(folder, 'old'), { recursive: true, force: true });
    if (hashFiles(folder, ['dist']) !== hashFiles(ROOT, ['dist'])) replaceDist(folder);
  }
}

/** @returns {void} */
export function installAndBuild() {
  installPackages();
  buildIfChanged();
}
