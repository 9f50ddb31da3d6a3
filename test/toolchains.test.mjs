import { chmodSync, readFileSync, rmSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'chai';
import { build } from 'esbuild';
import { ROOT } from '../examples/setup.mjs';
import { createProject } from './support/project.mjs';
import { KEY } from './support/site.mjs';

const ISSUE = "require('koa-ci-session').ciSession().issue({ user: 7 })";

async function initialized(files, packages, args = []) {
  const project = createProject(files, packages);
  return Object.assign(project, { printed: (await project.cli(['init', ...args])).stdout });
}

describe('a new project', () => {
  it('finds the key in .env under Jest', async () => {
    const test = `test('issues', async () => expect(await ${ISSUE}).toMatch(/^ci_session=v1s/));`;
    const project = await initialized({ 'package.json': '{}', 'app.test.js': test });
    const { code, stderr } = await project.node([join(ROOT, 'node_modules/jest/bin/jest.js')]);
    expect(code, stderr).to.equal(0);
  });

  it('is bundled by esbuild with no optional package, and runs with no node_modules', async () => {
    const project = await initialized({ 'app.js': `${ISSUE}.then(console.log)` });
    await build({
      absWorkingDir: project.folder,
      entryPoints: ['app.js'],
      outfile: 'bundle.js',
      bundle: true,
      platform: 'node',
      logLevel: 'error',
    });
    rmSync(join(project.folder, 'node_modules'), { recursive: true });
    const { stdout, stderr } = await project.node(['bundle.js']);
    expect(stdout, stderr).to.match(/^ci_session=v1s/);
  });

  it('compiles its config and its first app with the options of tsc --init', async () => {
    const packages = ['koa', '@types/koa', '@types/node'];
    const project = await initialized({ 'package.json': '{"type":"module"}' }, packages);
    const tsc = join(ROOT, 'node_modules/typescript/bin/tsc');
    await project.node([tsc, '--init']);
    project.write('app.ts', project.printed.slice(project.printed.indexOf('  import Koa')));
    expect(await project.node([tsc, '--noEmit'])).to.include({ code: 0, stdout: '' });
  });

  it('compiles a config with values that are copied from PHP', async () => {
    const project = await initialized({}, ['koa', '@types/koa', '@types/node'], ['--ci', '3']);
    const copied = `import { defineConfig } from 'koa-ci-session';
      defineConfig({ ci_version: 3, cookie_samesite: '', sess_samesite: 'strict', cookie_path: false,
        cookie_domain: false, sess_expiration: null, time_reference: 'UTC' });`;
    project.write('copied.ts', copied);
    const result = await project.tsc(
      '--noEmit',
      '--skipLibCheck',
      'config/session.ts',
      'copied.ts',
    );
    expect(result).to.include({ code: 0, stdout: '' });
  });

  it('is told where the config file was looked for', async () => {
    const project = createProject();
    const { stderr } = await project.node(['-e', ISSUE]);
    expect(stderr).to.include(`No config file was found: looked for ${project.folder}/config/`);
  });

  it('starts with an unreadable .env, and is told what that leaves unset', async () => {
    const project = await initialized();
    // Root reads any file, but not a link to itself.
    const file = join(project.folder, '.env');
    if (process.getuid() === 0)
      [rmSync, (path) => symlinkSync(path, path)].forEach((step) => step(file));
    else chmodSync(file, 0);
    const run = (env) => project.node(['-e', `${ISSUE}.then(console.log)`], { env });
    const all = await run({ CI_ENCRYPTION_KEY: KEY, DATABASE_URL: '' });
    expect(all).to.include({ code: 0, stderr: '' });
    const some = await run({ CI_ENCRYPTION_KEY: KEY });
    expect(some.stdout).to.match(/^ci_session=/);
    expect(some.stderr).to.match(/\.env cannot be read.*DATABASE_URL/);
  });

  it('can ask the command line for its version', async () => {
    const { version } = JSON.parse(readFileSync(join(ROOT, 'package.json')));
    expect(await createProject().cli(['--version'])).to.include({
      code: 0,
      stdout: `${version}\n`,
    });
  });
});
