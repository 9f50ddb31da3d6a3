// Runs the samples of a page as its reader would: as files in a new project, in their own process.
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import net from 'node:net';
import { join } from 'node:path';
import { pipeline } from 'node:stream';
import { expect } from 'chai';
import supertest from 'supertest';
import { ROOT } from '../../examples/setup.mjs';
import { clock } from '../support/clock.mjs';
import { server } from '../support/machine.mjs';
import { createProject } from '../support/project.mjs';
import { eventually, freePort, launch, scratchFolder, stop } from '../support/servers.mjs';
import { sharedIn } from '../support/shared-stores.mjs';
import { onCleanUp } from '../support/site.mjs';
import { sql, uniqueName } from '../support/stores.mjs';

const PACKAGES = ['koa', '@koa/router', '@koa/bodyparser', 'koffi', 'socket.io'];

export function blocks(page, language) {
  const text = readFileSync(join(ROOT, 'docs', `${page}.md`), 'utf8');
  const fence = new RegExp(`^\`\`\`${language}\\n([^]*?)^\`\`\``, 'gm');
  return [...text.matchAll(fence)].map(([, code]) => code);
}

/** The JavaScript files of the pages, by the name on their first line. */
export function filesOf(...pages) {
  const samples = pages.flatMap((page) => blocks(page, 'js'));
  return Object.fromEntries(samples.map((code) => [/^\/\/ (\S+)/.exec(code)[1], code]));
}

/** Makes a change that a page tells its reader to make, and fails if there is nothing to change. */
export function edit(text, from, to) {
  const edited = text.replace(from, to);
  expect(edited, `${from}`).to.not.equal(text);
  return edited;
}

/** The config that the page on going live gives for a version. */
export const configOf = (version) =>
  blocks('going-live', 'ts').find((code) => code.includes(`'ci${version}'`));

/** A Unix socket that leads to the server, which TEST_DATABASE_URL may put on another machine. */
async function socketTo({ hostname, port }) {
  const path = join(scratchFolder(), 'socket');
  const relay = net.createServer((client) => {
    pipeline(client, net.connect(port, hostname), client, () => {});
  });
  await once(relay.listen(path), 'listening');
  onCleanUp(() => void relay.close());
  return path;
}

/** Creates a database of its own, since the samples name their tables. Gives its URL. */
export async function createDatabase(statements) {
  const name = uniqueName();
  await sql('CREATE DATABASE ??', [name]);
  onCleanUp(() => sql('DROP DATABASE ??', [name]));
  for (const statement of statements) await sql(statement, [name]);
  const url = new URL((await server('mariadb')).url);
  url.pathname = name;
  url.searchParams.set('socketPath', await socketTo(url));
  return url.href;
}

/** Starts the file `main`, with a config, the guards' pool and a new folder of PHP's session files. */
export async function startSample(main, { files, config, env }) {
  // The sample's process goes by the real time, and so must the session files.
  clock.restore();
  const storage = await sharedIn(3)
    .find(({ store }) => store === 'files')
    .prepare();
  const pool = filesOf('going-live')['database.mjs'];
  const project = createProject({ 'database.mjs': pool, ...files }, PACKAGES);
  project.write('config/session.ts', config.replace(/'\/var\/.*?'/, `'${storage.folder}'`));
  const port = await freePort();
  const variables = Object.entries({ ...env, PORT: port, SOCKET_PORT: port });
  project.write('.env', variables.map(([name, value]) => `${name}=${value}\n`).join(''));

  const options = { cwd: project.folder, env: {}, stdio: ['ignore', 'ignore', 'inherit'] };
  const child = launch(process.execPath, ['--env-file=.env', main], options);
  onCleanUp(() => stop(child));
  const url = `http://127.0.0.1:${port}`;
  await eventually(() => fetch(`${url}/socket.io/`));

  let count = 0;
  return {
    url,
    child,
    request: supertest(url),
    /** Stores a record as PHP would, and gives its cookie. */
    async cookieFor(record) {
      const id = `${++count}`.padStart(32, 'a');
      await storage.put(id, record);
      return `ci_session=${id}`;
    },
    recordOf: (cookie) => storage.data(/ci_session=(\w+)/.exec(cookie)[1]),
  };
}
