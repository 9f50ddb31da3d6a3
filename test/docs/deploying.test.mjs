// Builds the app of docs/deploying.md in each of its ways, and runs only what that way ships.
import { execFile } from 'node:child_process';
import { once } from 'node:events';
import { cpSync, existsSync, mkdirSync, renameSync, symlinkSync, writeFileSync } from 'node:fs';
import { basename, join } from 'node:path';
import { promisify } from 'node:util';
import { expect } from 'chai';
import supertest from 'supertest';
import { ROOT } from '../../examples/setup.mjs';
import { describeWith, server } from '../support/machine.mjs';
import { pgSql } from '../support/postgres.mjs';
import { createProject } from '../support/project.mjs';
import { ask, eventually, freePort, launch, scratchFolder, stop } from '../support/servers.mjs';
import { onCleanUp } from '../support/site.mjs';
import { sql, uniqueName } from '../support/stores.mjs';
import { blocks, edit } from './samples.mjs';

const SOURCES = Object.fromEntries(
  blocks('deploying', 'ts').map((code) => [/^\/\/ (\S+)/.exec(code)[1], code]),
);
const [TSCONFIG] = blocks('deploying', 'json');
const [DOCKERFILE] = blocks('deploying', 'dockerfile');
const [[COMPILE, START_DIST], , [BUNDLE, START_BUNDLE]] = blocks('deploying', 'sh').map((code) =>
  code.trim().split(/(?<!\\)\n/),
);

const PACKAGES = ['koa', 'serverless-http'];
const DEV_PACKAGES = ['@types/koa', '@types/node'];
const ENV = { PATH: process.env.PATH, npm_config_offline: 'true' };

function shell(command, cwd) {
  return promisify(execFile)('sh', ['-c', command], { cwd, env: ENV }).catch((error) => {
    throw new Error(`${error.message}${error.stdout}`);
  });
}

/** Puts the packed package and the others into `folder`, as npm ci would, with no network. */
function install(folder, { hasDev }) {
  const project = createProject({}, [...PACKAGES, ...(hasDev ? DEV_PACKAGES : [])]);
  const modules = join(folder, 'node_modules');
  renameSync(join(project.folder, 'node_modules'), modules);
  if (hasDev) symlinkSync(join(ROOT, 'node_modules/.bin'), join(modules, '.bin'));
}

/** The page's app, with the config of init. `settings` are added to that, and `variables` to .env. */
async function createApp({ settings = {}, variables = {}, clients = [] } = {}) {
  const manifests = { 'package.json': '{"type":"module"}', 'package-lock.json': '{}' };
  const app = createProject({ ...SOURCES, ...manifests, 'tsconfig.json': TSCONFIG }, [
    ...PACKAGES,
    ...DEV_PACKAGES,
    ...clients,
    '.bin',
  ]);
  await app.cli(['init', '--ci', '3']);
  for (const [name, value] of Object.entries(settings)) {
    const line = new RegExp(`^ {2}${name}: .*`, 'm');
    app.write('config/session.ts', edit(app.read('config/session.ts'), line, `${name}: ${value},`));
  }
  const lines = Object.entries(variables).map(([name, value]) => `${name}=${value}\n`);
  app.write('.env', app.read('.env') + lines.join(''));
  return app;
}

/** The variables of .env as Docker reads them, which is with no quoting. */
function variablesOf(app) {
  const lines = [...app.read('.env').matchAll(/^(\w+)=(.*)/gm)];
  return Object.fromEntries(lines.map(([, name, value]) => [name, value]));
}

/** A new folder with only these parts of the app. */
function ship(app, ...names) {
  const folder = scratchFolder();
  for (const name of names) cpSync(join(app.folder, name), join(folder, name), { recursive: true });
  return folder;
}

/** Starts a server, counts two visits, and stops it as a process manager would. */
async function expectToServe([command, ...args], cwd, variables = {}) {
  const PORT = await freePort();
  const env = { ...ENV, ...variables, PORT, HOST: '127.0.0.1' };
  const child = launch(command, args, { cwd, env, stdio: ['ignore', 'ignore', 'pipe'] });
  onCleanUp(() => stop(child));
  let stderr = '';
  child.stderr.on('data', (text) => (stderr += text));
  const closed = once(child, 'close');

  const browser = supertest.agent(`http://127.0.0.1:${PORT}`);
  await eventually(async () => child.exitCode ?? (await browser.get('/')));
  expect(child.exitCode, stderr).to.equal(null);
  await browser.get('/').expect(200, 'Visit 2');
  child.kill('SIGTERM');
  const [code] = await closed;
  expect({ code, stderr }).to.deep.equal({ code: 0, stderr: '' });
}

/** Carries out a Dockerfile with a folder for each stage, and gives the last one and its CMD. */
async function buildImage(dockerfile, context) {
  const stages = {};
  let root, workdir, command;
  for (const line of dockerfile.split('\n').filter(Boolean)) {
    const [instruction, ...words] = line.split(' ');
    const rest = words.join(' ');
    if (instruction === 'FROM') {
      root = stages[words[2]] = scratchFolder();
    } else if (instruction === 'WORKDIR') {
      workdir = join(root, rest);
      mkdirSync(workdir);
    } else if (instruction === 'COPY') {
      const from = words[0].startsWith('--from=') ? stages[words.shift().split('=')[1]] : context;
      const target = words.pop();
      for (const source of words) {
        const name = target.endsWith('/') ? join(target, basename(source)) : target;
        cpSync(join(from, source), join(workdir, name), { recursive: true });
      }
    } else if (line.startsWith('RUN npm ci')) {
      expect(existsSync(join(workdir, 'package-lock.json')), line).to.equal(true);
      install(workdir, { hasDev: !words.includes('--omit=dev') });
    } else if (instruction === 'RUN') {
      await shell(rest, workdir);
    } else if (instruction === 'CMD') {
      command = JSON.parse(rest);
    } else {
      expect(instruction, 'the only step that is passed over').to.equal('USER');
    }
  }
  return { workdir, command };
}

async function expectBundleToServe(options) {
  const app = await createApp(options);
  await shell(BUNDLE, app.folder);
  await expectToServe(START_BUNDLE.split(' '), ship(app, 'bundle', '.env'));
}

/** Bundles the function. `invoke` calls one export in a new process, which ends as it answers. */
async function deployFunction(options) {
  const app = await createApp(options);
  await shell(edit(BUNDLE, 'src/server.ts', 'src/lambda.ts'), app.folder);
  const cwd = ship(app, 'bundle');
  writeFileSync(
    join(cwd, 'invoke.mjs'),
    `const exported = await import('./bundle/server.mjs');
    console.log(JSON.stringify(await exported[process.argv[2]](JSON.parse(process.argv[3]), {})));
    process.exit();`,
  );
  const invoke = async (name, event = {}) => {
    const args = ['invoke.mjs', name, JSON.stringify(event)];
    const env = variablesOf(app);
    return JSON.parse((await promisify(execFile)(process.execPath, args, { cwd, env })).stdout);
  };
  /** Sends API Gateway's event, with the cookies of an earlier response. */
  const visit = ({ cookies = [] } = {}) =>
    invoke('handler', {
      version: '2.0',
      rawPath: '/',
      headers: {},
      cookies: cookies.map((line) => line.split(';')[0]),
      requestContext: { http: { method: 'GET', sourceIp: '127.0.0.1' } },
    });
  return { invoke, visit };
}

/** A database driver's options for `createApp()`, with a table of its own. */
async function onDatabase(name, settings) {
  const query = name === 'postgres' ? pgSql : sql;
  const table = uniqueName();
  const options = {
    settings: { sess_driver: "'database'", sess_table_name: `'${table}'`, ...settings },
    variables: { DATABASE_URL: (await server(name)).url },
    clients: name === 'postgres' ? ['pg'] : [],
  };
  await query((await (await createApp(options)).cli(['schema'])).stdout);
  onCleanUp(() => query(`DROP TABLE ${table}`));
  return { options, table, rows: () => query(`SELECT * FROM ${table}`) };
}

describe('the page on deploying', () => {
  it('has no sample that this file does not run', () => {
    expect(SOURCES).to.have.all.keys('src/app.ts', 'src/server.ts', 'src/lambda.ts');
    expect(blocks('deploying', '\\w+')).to.have.length(8);
  });

  it('compiles a dist/ that runs with the imported config, and with a plain ciSession()', async () => {
    const app = await createApp();
    await shell(COMPILE, app.folder);
    const folder = ship(app, 'dist', 'package.json', '.env');
    install(folder, { hasDev: false });
    await expectToServe(START_DIST.split(' '), folder);

    const withoutEnvFile = edit(START_DIST, ' --env-file=.env', '');
    const failure = await shell(withoutEnvFile, folder).catch((error) => error);
    expect(failure.message).to.match(/config_file is false.*--env-file/);

    const plain = edit(app.read('dist/src/app.js'), /ciSession\(.*\)/, 'ciSession()');
    writeFileSync(join(folder, 'dist/src/app.js'), edit(plain, /import config .*/, ''));
    await expectToServe(withoutEnvFile.split(' '), folder);
  });

  it('has a Dockerfile whose steps give an app that runs, with no .env in it', async () => {
    const app = await createApp();
    const { workdir, command } = await buildImage(DOCKERFILE, app.folder);
    expect(existsSync(join(workdir, '.env'))).to.equal(false);
    await expectToServe(command, workdir, variablesOf(app));
  });

  it('bundles an app on encrypted cookies, which runs with no node_modules', () =>
    expectBundleToServe({ settings: { sess_encrypt_cookie: true } }));

  it('has a function that keeps a session in a secure cookie', async () => {
    const { visit } = await deployFunction();
    const first = await visit();
    expect(first.cookies[0]).to.match(/^ci_session=.*; Secure/);
    expect(await visit(first)).to.include({ statusCode: 200, body: 'Visit 2' });
  });
});

describeWith(['redis'], 'the page on deploying, on Redis', () => {
  it('bundles ioredis', async () => {
    const { url, port } = await server('redis');
    const prefix = uniqueName();
    const settings = { sess_driver: "'redis'", redis: `'${url}'`, sess_table_name: `'${prefix}'` };
    await expectBundleToServe({ settings, clients: ['ioredis'] });
    expect(await ask(port, 'KEYS', `${prefix}*`)).to.have.length(1);
  });
});

describeWith(['mariadb'], 'the page on deploying, on MariaDB', () => {
  it('bundles mysql2', async () => {
    const { options, rows } = await onDatabase('mariadb');
    await expectBundleToServe(options);
    expect(await rows()).to.have.length(1);
  });
});

describeWith(['postgres'], 'the page on deploying, on PostgreSQL', () => {
  it('has a function that saves and unlocks before it answers, and one that collects', async () => {
    // A lock that was left behind would outlast this timeout.
    const settings = { sess_lock: true, sess_lock_timeout: 1 };
    const { options, table, rows } = await onDatabase('postgres', settings);
    const { invoke, visit } = await deployFunction(options);
    const first = await visit();
    expect(await visit(first)).to.include({ statusCode: 200, body: 'Visit 2' });
    expect(await visit(first)).to.include({ statusCode: 200, body: 'Visit 3' });

    await pgSql(`UPDATE ${table} SET last_activity = 1`);
    expect(await invoke('collect')).to.equal(1);
    expect(await rows()).to.deep.equal([]);
  });
});
