import { symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'chai';
import { createProject } from '../support/project.mjs';
import { KEY } from '../support/site.mjs';

const PASSED = `encryption_key: '${KEY}'`;
const issue = (settings) => `ciSession({ ${settings} }).issue({}).then(console.log);`;
const app = (settings = PASSED) =>
  `const { ciSession } = require('koa-ci-session'); ${issue(settings)}`;
const ES_APP = `import { ciSession } from 'koa-ci-session'; ${issue(PASSED)}`;
const CONFIG = "// ciSession() reads this file.\nmodule.exports = { sess_cookie_name: 'found' };";
const BUILT = { 'dist/server.js': app(), 'dist/config/session.js': CONFIG };

async function run(project, args, env) {
  const { code, stdout, stderr } = await project.node(args, { env });
  expect(code, stderr).to.equal(0);
  return { name: stdout.split('=')[0], warns: stderr.includes('SESSION_NO_CONFIG') };
}

describe('the config file near the entry script', () => {
  const FOUND = { name: 'found', warns: false };
  const MISSING = { name: 'ci_session', warns: true };
  const cases = {
    'is found beside it': [BUILT, 'dist/server.js', FOUND],
    'is found when the ending is left out': [BUILT, 'dist/server', FOUND],
    'is found under "node ."': [{ ...BUILT, 'package.json': '{"main":"dist/server"}' }, '.', FOUND],
    'is found above an ES module': [
      { ...BUILT, 'dist/src/server.mjs': ES_APP },
      'dist/src/server.mjs',
      FOUND,
    ],
    "yields to the working directory's": [
      { ...BUILT, 'config/session.js': CONFIG.replace('found', 'first') },
      'dist/server.js',
      { name: 'first', warns: false },
    ],
    'is not read under config_file: false': [
      { ...BUILT, 'dist/server.js': app(`${PASSED}, config_file: false`) },
      'dist/server.js',
      { name: 'ci_session', warns: false },
    ],
    "is not taken from above the app's package.json": [
      { ...BUILT, 'dist/other/package.json': '{}', 'dist/other/server.js': app() },
      'dist/other/server.js',
      MISSING,
    ],
    'is not taken from a tool in node_modules': [
      { 'node_modules/tool/run.js': app(), 'node_modules/tool/config/session.js': CONFIG },
      'node_modules/tool/run.js',
      MISSING,
    ],
    'is passed over if it exports something else': [
      { ...BUILT, 'dist/config/session.js': 'module.exports = { maxAge: 1 };' },
      'dist/server.js',
      MISSING,
    ],
    'is passed over if it calls ciSession()': [
      { 'src/server.js': "require('./config/session');", 'src/config/session.js': app() },
      'src/server.js',
      MISSING,
    ],
    'is passed over if it calls ciSession() by another name': [
      {
        'src/server.js': "require('./config/session').issue({}).then(console.log);",
        'src/config/session.js': `module.exports = require('koa-ci-session').default({ ${PASSED} });`,
      },
      'src/server.js',
      MISSING,
    ],
  };
  for (const [title, [files, entry, expected]] of Object.entries(cases)) {
    it(title, async () => expect(await run(createProject(files), [entry])).to.deep.equal(expected));
  }

  it("is found through a link from another folder, and so is the app's .env", async () => {
    const project = createProject({
      'dist/server.js': app(''),
      'dist/config/session.js': CONFIG.replace('{', '{ encryption_key: process.env.APP_KEY,'),
      '.env': `APP_KEY=${KEY}`,
    });
    const elsewhere = createProject();
    symlinkSync(join(project.folder, 'dist/server.js'), join(elsewhere.folder, 'start.js'));
    expect(await run(elsewhere, ['start.js'])).to.deep.equal(FOUND);
  });

  it('is found beside the script that pm2 names', async () => {
    const container = 'node_modules/pm2/lib/ProcessContainerFork.js';
    const project = createProject({ ...BUILT, [container]: 'require(process.env.pm_exec_path)' });
    const env = { pm_exec_path: join(project.folder, 'dist/server.js') };
    expect(await run(project, [container], env)).to.deep.equal(FOUND);
  });

  it('stops the app if it cannot be loaded', async () => {
    const project = createProject({ ...BUILT, 'dist/config/session.js': "require('absent')" });
    expect((await project.node(['dist/server.js'])).stderr).to.include('Could not load');
  });

  it('is not missed by an app that names a version or a driver', async () => {
    const project = createProject();
    expect(await run(project, ['-e', app()])).to.deep.equal(MISSING);
    for (const named of ['ci_version: 2', "sess_driver: 'cookie'", 'sess_use_database: false']) {
      expect(await run(project, ['-e', app(`${PASSED}, ${named}`)])).to.include({ warns: false });
    }
  });
});
