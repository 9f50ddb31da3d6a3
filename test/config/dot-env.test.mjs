import { chmodSync, existsSync, mkdirSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'chai';
import { clock } from '../support/clock.mjs';
import { createProject } from '../support/project.mjs';
import { KEY, middleware } from '../support/site.mjs';

const CONFIG = `export default {
  encryption_key: process.env.CI_ENCRYPTION_KEY,
  sess_cookie_name: process.env.COOKIE,
};`;
const FILE = 'srv/app/config/session.ts';
const KEY_LINE = `CI_ENCRYPTION_KEY=${KEY}\n`;

/** Starts an app from the project's top folder. It prints a cookie, or the error's message. */
function start(project, file = FILE, { before = '', env } = {}) {
  const script = `const { ciSession } = require('koa-ci-session');
    ${before}
    try { ciSession({ config_file: '${file}' }).issue({}).then(console.log); }
    catch (error) { console.log(error.code, error.message); }`;
  return project.node(['-e', script], { env });
}

describe('.env, for an app that is started from another folder', () => {
  for (const place of ['srv/app/.env', 'srv/app/config/.env']) {
    it(`is found as ${place}, by the app and by the command line`, async () => {
      clock.restore();
      const project = createProject({ [FILE]: CONFIG, [place]: `${KEY_LINE}COOKIE=mine` });
      const cookie = (await start(project)).stdout.trim();
      const session = await middleware({ sess_cookie_name: 'mine' }).read({ headers: { cookie } });
      expect(session, cookie).to.not.equal(null);
      const inspected = await project.cli(['inspect', cookie, '--config', FILE]);
      expect(inspected).to.include({ code: 0, stderr: '' });
    });
  }

  it('gives each variable from the first place that has it', async () => {
    const project = createProject({ [FILE]: CONFIG });
    const cookieName = async (env) => (await start(project, FILE, { env })).stdout.split('=')[0];
    project.write('srv/app/config/.env', `${KEY_LINE}COOKIE=inside`);
    project.write('srv/app/.env', 'COOKIE=beside');
    expect(await cookieName()).to.equal('beside');
    project.write('.env', 'COOKIE=working');
    expect(await cookieName()).to.equal('working');
    expect(await cookieName({ COOKIE: 'environment' })).to.equal('environment');
  });

  it("is not looked for above the app's top folder", async () => {
    const project = createProject({
      'srv/app/session.ts': CONFIG,
      'srv/app/package.json': '{}',
      'srv/app/.env': KEY_LINE,
      'srv/.env': 'COOKIE=foreign',
    });
    expect((await start(project, 'srv/app/session.ts')).stdout).to.match(/^ci_session=/);
  });

  it('gives schema its variables, and inspect a key that the config does not name', async () => {
    const project = createProject({
      [FILE]: 'export default { sess_table_name: process.env.TABLE }',
      'srv/app/.env': `${KEY_LINE}TABLE=logins`,
    });
    expect((await project.cli(['schema', '--config', FILE])).stdout).to.include('`logins`');
    const cookie = await middleware().issue({ user: 7 });
    const { stdout } = await project.cli(['inspect', cookie, '--config', FILE]);
    expect(stdout).to.include('"user": 7');
  });

  it('has its places listed when none of them has the key', async () => {
    const project = createProject({ [FILE]: CONFIG });
    const { stdout } = await start(project);
    expect(stdout).to.include(`${project.folder}/srv/app/.env`).and.include('ci-session init');
  });

  it('keeps init from adding a second key', async () => {
    const project = createProject({ 'config/session.ts': CONFIG, 'config/.env': KEY_LINE });
    const { stdout } = await project.cli(['init']);
    expect(stdout).to.include('Kept the CI_ENCRYPTION_KEY in config/.env');
    expect(existsSync(join(project.folder, '.env'))).to.equal(false);
  });
});

describe('a .env that cannot be read', () => {
  const linkToItself = (path) => symlinkSync(path, path);

  for (const [kind, create, fix] of [
    ['a link to itself', linkToItself, 'Correct the link'],
    ['a link to nothing', (path) => symlinkSync(`${path}.gone`, path), 'does not exist'],
    ['a folder', (path) => mkdirSync(path), 'Put a file in its place'],
  ]) {
    it(`is named by the error about the key, in place of init, when it is ${kind}`, async () => {
      for (const place of ['.env', 'srv/app/.env']) {
        const project = createProject({ [FILE]: CONFIG });
        const path = join(project.folder, place);
        create(path);
        const app = await start(project);
        expect(app.stdout).to.match(/^SESSION_CONFIG encryption_key is not set/);
        expect(app.stderr).to.equal('');
        const cli = await project.cli(['inspect', 'x', '--config', FILE]);
        for (const message of [app.stdout, cli.stderr]) {
          expect(message).to.include(`${path} cannot be read`).and.include(fix);
          expect(message).to.not.match(/\binit\b|keygen/);
        }
      }
    });
  }

  it("is named when the app's user may not read it", async () => {
    const project = createProject({
      'config/session.ts': CONFIG,
      'first.cjs': `module.exports = { encryption_key: '${KEY}' }`,
      '.env': KEY_LINE,
    });
    chmodSync(join(project.folder, '.env'), 0);
    chmodSync(project.folder, 0o755);
    // Root reads any file, so it loads the modules and then becomes an ordinary user.
    const before = `ciSession({ config_file: 'first.cjs' });
      if (process.getuid() === 0) process.setuid(65534);`;
    const { stdout } = await start(project, 'config/session.ts', { before });
    expect(stdout)
      .to.include(`${project.folder}/.env cannot be read (EACCES). Let the app's user read`)
      .and.not.match(/\binit\b/);
  });

  it('is named when the config file throws for want of a variable', async () => {
    const config = "export default { encryption_key: process.env.KEYS.split(',') }";
    const project = createProject({ [FILE]: config });
    linkToItself(join(project.folder, 'srv/app/.env'));
    expect((await start(project)).stdout).to.match(/Could not load[^]*app\/\.env cannot be read/);
  });

  it('is not blamed when the config file does not ask for a key', async () => {
    const project = createProject({ [FILE]: 'export default { sess_expiration: 60 }' });
    linkToItself(join(project.folder, '.env'));
    const { stdout } = await start(project);
    expect(stdout).to.include('Add the line "encryption_key:').and.not.include('cannot be read');
  });

  it('does not hide the next .env', async () => {
    const project = createProject({ [FILE]: CONFIG, 'srv/app/.env': `${KEY_LINE}COOKIE=mine` });
    linkToItself(join(project.folder, '.env'));
    const { stdout, stderr } = await start(project);
    expect(stdout).to.match(/^mine=/);
    expect(stderr).to.equal('');
  });

  it("draws no warning when it is a Python project's folder", async () => {
    const project = createProject({ [FILE]: CONFIG, '.env/pyvenv.cfg': '' });
    const env = { CI_ENCRYPTION_KEY: KEY };
    expect(await start(project, FILE, { env })).to.include({ code: 0, stderr: '' });
  });

  it('is named by init, and by inspect with no config file', async () => {
    const project = createProject();
    linkToItself(join(project.folder, '.env'));
    for (const args of [['inspect', 'x'], ['init']]) {
      const { code, stderr } = await project.cli(args);
      expect(code).to.equal(1);
      expect(stderr).to.include(`${project.folder}/.env cannot be read`);
    }
  });
});
