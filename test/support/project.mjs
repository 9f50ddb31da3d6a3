// A user's project outside the checkout, with the packed tarball in its node_modules.
import { execFile, execFileSync } from 'node:child_process';
import { mkdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { ROOT } from '../../examples/setup.mjs';
import { scratchFolder } from './servers.mjs';

let packed;

export function pack() {
  if (packed) return packed;
  const folder = scratchFolder();
  const args = ['pack', '--json', '--ignore-scripts', '--pack-destination', folder];
  const output = execFileSync('npm', args, { cwd: ROOT, encoding: 'utf8', stdio: 'pipe' });
  const [{ filename, files }] = JSON.parse(output.slice(output.indexOf('[')));
  return (packed = { tarball: join(folder, filename), files: files.map(({ path }) => path) });
}

/** Only the declared dependencies and `packages` can be found from it. A pair is [name, source]. */
export function createProject(files = {}, packages = ['koa']) {
  const folder = scratchFolder();
  const home = join(folder, 'node_modules/koa-ci-session');
  mkdirSync(home, { recursive: true });
  execFileSync('tar', ['-xzf', pack().tarball, '-C', home, '--strip-components=1']);
  const { dependencies, bin } = JSON.parse(readFileSync(join(home, 'package.json')));
  for (const entry of [...Object.keys(dependencies), ...packages]) {
    const [name, source = name] = [entry].flat();
    mkdirSync(dirname(join(folder, 'node_modules', name)), { recursive: true });
    symlinkSync(join(ROOT, 'node_modules', source), join(folder, 'node_modules', name));
  }

  const project = {
    folder,
    read: (name) => readFileSync(join(folder, name), 'utf8'),
    write(name, content) {
      mkdirSync(dirname(join(folder, name)), { recursive: true });
      writeFileSync(join(folder, name), content);
    },
    node: (args, { env, input } = {}) =>
      new Promise((resolve) => {
        const options = { cwd: folder, env: { PATH: process.env.PATH, ...env }, timeout: 80_000 };
        const done = (error, stdout, stderr) =>
          resolve({ code: error ? (error.code ?? -1) : 0, stdout, stderr });
        execFile(process.execPath, args, options, done)
          .stdin.on('error', () => {})
          .end(input);
      }),
    cli: (args, options) => project.node([join(home, bin['ci-session']), ...args], options),
    tsc: (...args) =>
      project.node([
        join(ROOT, 'node_modules/typescript/bin/tsc'),
        '--strict',
        '--module',
        'nodenext',
        '--types',
        'node',
        ...args,
      ]),
  };
  for (const [name, content] of Object.entries(files)) project.write(name, content);
  return project;
}
