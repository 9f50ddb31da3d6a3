// Runs site.php, and `ci-session check` against it.
import { execFile, spawnSync } from 'node:child_process';
import { chmodSync, cpSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'chai';
import { ROOT } from '../../examples/setup.mjs';
import { eventually, freePort, launch, scratchFolder, stop } from '../support/servers.mjs';
import { KEY, onCleanUp } from '../support/site.mjs';

const COMMAND = join(ROOT, 'dist/lib/cli/main.js');

/** Whether the command can be run as another user. That takes root, and a checkout open to others. */
export function canRunAs(uid) {
  if (process.getuid?.() !== 0) return false;
  return (
    spawnSync(process.execPath, [COMMAND, '--version'], { uid, gid: uid, cwd: '/' }).status === 0
  );
}

/** A folder that every user may read. */
function openFolder() {
  const folder = scratchFolder();
  chmodSync(folder, 0o755);
  return folder;
}

/** Resolves to the site's origin. `uid` is the user that PHP runs as. */
export async function startPhpSite(settings, { uid } = {}) {
  const cwd = openFolder();
  for (const name of ['site.php', 'site-ci2.php', 'site-ci3.php']) {
    cpSync(new URL(name, import.meta.url), join(cwd, name));
  }
  const host = `127.0.0.1:${await freePort()}`;
  const env = { PATH: process.env.PATH, SITE: JSON.stringify(settings) };
  const php = launch('php', ['-S', host, 'site.php'], { cwd, env, uid, gid: uid, stdio: 'ignore' });
  onCleanUp(() => stop(php));
  await eventually(() => fetch(`http://${host}/plain`));
  return `http://${host}`;
}

/** Runs the command. `fixes` has the value of each setting that it says to set or remove. */
export async function check(url, settings, { env, uid } = {}) {
  const cwd = openFolder();
  writeFileSync(join(cwd, 'session.cjs'), `module.exports = ${JSON.stringify(settings)}`);
  const args = [COMMAND, 'check', url, '--config', 'session.cjs'];
  const options = { cwd, env: { PATH: process.env.PATH, ...env }, uid, gid: uid, timeout: 25_000 };
  const { code, output } = await new Promise((resolve) => {
    execFile(process.execPath, args, options, (error, stdout, stderr) =>
      resolve({ code: error ? error.code : 0, output: stdout + stderr }),
    );
  });
  expect(output)
    .to.not.include(KEY)
    .and.not.match(/[\da-f]{22}|\n\s+at /);

  const fixes = {};
  for (const [, name, text] of output.matchAll(/^Fix: +Set (\w+) to ('.*?'|\w+)[.,]/gm)) {
    fixes[name] = text.startsWith("'") ? text.slice(1, -1) : JSON.parse(text);
  }
  for (const [, name] of output.matchAll(/^Fix: +Remove (\w+)/gm)) fixes[name] = undefined;
  return { code, output, fixes };
}

export async function expectPass(url, settings, options) {
  const { code, output } = await check(url, settings, options);
  expect(code, output).to.equal(0);
  return output;
}

/** Expects the command to advise exactly these fixes, and to pass once they are made. */
export async function expectFixes(url, settings, expected) {
  const { code, output, fixes } = await check(url, settings);
  expect({ code, fixes }, output).to.deep.equal({ code: 1, fixes: expected });
  expect(output, output).to.not.include('Problem:');
  await expectPass(url, { ...settings, ...fixes });
  return output;
}

export async function expectProblem(url, settings, pattern, options) {
  const { code, output } = await check(url, settings, options);
  expect(output).to.match(new RegExp(`^Problem: .*${pattern.source}`, 'm'));
  expect(code).to.equal(1);
  return output;
}
