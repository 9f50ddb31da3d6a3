import { spawnSync } from 'node:child_process';
import { once } from 'node:events';
import fs from 'node:fs';
import { join } from 'node:path';
import { expect } from 'chai';
import { clock } from '../support/clock.mjs';
import { createProject } from '../support/project.mjs';
import { launch, scratchFolder, stop } from '../support/servers.mjs';
import { sharedIn } from '../support/shared-stores.mjs';
import { KEY, onCleanUp, rejection, set, signInTo } from '../support/site.mjs';
import { FILES, forEachDriver } from '../support/stores.mjs';

const [PHP_FILES] = sharedIn(3);
const filesOf = ({ storage: { folder } }) =>
  fs
    .readdirSync(folder)
    .filter((name) => name[0] !== '.')
    .map((name) => join(folder, name));

/** Runs `work` as a user who owns nothing here. Only root can become one. */
async function asStranger(test, work) {
  if (process.getuid() !== 0) test.skip();
  process.seteuid(65534);
  return work().finally(() => process.seteuid(0));
}

forEachDriver('session files', [FILES, PHP_FILES], (open, driver, missing) => {
  it('are one for each session, with mode 0600', async () => {
    const site = await open();
    const browser = await site.signIn();
    await browser.visit((session) => session.sess_regenerate());
    await new Promise(setImmediate);
    expect(fs.readdirSync(site.storage.folder)).to.have.length(1);
    expect(fs.statSync(filesOf(site)[0]).mode & 0o777).to.equal(0o600);
  });

  it('are not followed through a symbolic link', async () => {
    const site = await open();
    const browser = await site.signIn();
    const slow = await browser.begin();
    const [[file], outside] = [filesOf(site), join(scratchFolder(), 'outside')];
    fs.renameSync(file, outside);
    fs.symlinkSync(outside, file);
    const before = fs.readFileSync(outside, 'utf8');
    await slow.finish(set('a', 1));
    expect(await browser.get('user')).to.equal(missing);
    clock.advance(9000);
    await site.sessions.gc();
    expect(fs.readFileSync(outside, 'utf8')).to.equal(before);
  });

  it("are collected when expired, and nobody else's are", async () => {
    const site = await open();
    for (let i = 0; i < 300; i++) await site.sessions.issue({});
    const other = await open({ sess_cookie_name: 'ci_session2' });
    await other.sessions.issue({});
    fs.writeFileSync(join(site.storage.folder, 'index.html'), '');
    fs.utimesSync(join(site.storage.folder, 'index.html'), 0, 0);
    clock.advance(7200);
    expect(await site.sessions.gc()).to.equal(0);
    await site.sessions.issue({});
    clock.advance(1);
    expect(await site.sessions.gc()).to.equal(300);
    expect(filesOf(site)).to.have.length(3);
  });

  it('name the folder when it is missing, at ready() and at any first request', async () => {
    const { cookie } = await signInTo(open());
    const site = await open({ sess_save_path: join(scratchFolder(), 'nowhere') });
    expect((await rejection(site.sessions.ready())).message).to.match(
      /nowhere does not exist\. Create it/,
    );
    for (const sent of [cookie, undefined])
      expect((await site.browser(sent).request()).status).to.equal(500);
    expect(new Set(site.codes())).to.deep.equal(new Set(['SESSION_FOLDER']));
  });

  it("say so when they are another user's", async function () {
    const site = await open();
    const browser = await site.signIn();
    await browser.visit();
    fs.chmodSync(site.storage.folder, 0o777);
    expect((await asStranger(this, () => browser.request())).status).to.equal(500);
    expect(site.errors.at(-1).message).to.include('belong to another user (uid 0)');
    if (driver === FILES) return;
    expect((await asStranger(this, () => rejection(site.sessions.ready()))).code).to.equal(
      'SESSION_FOLDER',
    );
  });

  it('lose only the write that a full disk refuses', async function () {
    const folder = scratchFolder();
    if (
      spawnSync('mount', ['-t', 'tmpfs', '-o', 'size=64k,mode=700', 'tmpfs', folder]).status !== 0
    )
      this.skip();
    onCleanUp(() => spawnSync('umount', ['-l', folder]));
    const browser = await signInTo(open({ sess_save_path: folder }));
    expect(() => fs.writeFileSync(join(folder, 'filler'), Buffer.alloc(1e6))).to.throw('ENOSPC');
    expect((await browser.request(set('a', 'x'.repeat(9000)))).status).to.equal(503);
    expect((await browser.site.browser().request(set('a', 1))).status).to.equal(503);
    clock.advance(301);
    expect(await browser.get())
      .to.include({ user: 7 })
      .and.not.have.property('a');
    await browser.copy().visit((session) => session.sess_destroy());
    expect(await browser.get('user')).to.equal(missing);
  });
});

forEachDriver('native session files', [FILES], (open) => {
  // Each of these is a call that a write makes, and the process dies just before it.
  for (const [call, count] of [
    ['writeSync', 1],
    ['readdirSync', 1],
    ['renameSync', 1],
    ['renameSync', 2],
  ]) {
    it(`are whole and free after a process is killed before ${call} number ${count}`, async () => {
      const site = await open();
      const browser = await site.signIn();
      const settings = JSON.stringify({
        ...site.storage.settings,
        encryption_key: KEY,
        config_file: false,
      });
      clock.advance(301);
      const script = `Date.now = () => ${Date.now()};
        const sessions = require('koa-ci-session').ciSession(${settings});
        const server = new (require('koa'))().use(sessions).listen(0, '127.0.0.1', () => {
          const [real, left] = [fs.${call}, [${count}]];
          fs.${call} = (...args) => (--left[0] || process.kill(process.pid, 'SIGKILL'), real(...args));
          http.get({ host: '127.0.0.1', port: server.address().port, headers: { cookie: '${browser.cookie}' } });
        });`;
      const child = launch(process.execPath, ['-e', script]);
      onCleanUp(() => stop(child));
      expect((await once(child, 'exit'))[1]).to.equal('SIGKILL');
      await browser.visit(set('a', 1));
      expect(await browser.get()).to.include({ user: 7, a: 1 });
      expect([filesOf(site).length, site.errors]).to.deep.equal([1, []]);
    });
  }

  it('are left alone when they cannot be read', async () => {
    const site = await open();
    const browser = await site.signIn();
    const [file] = filesOf(site);
    fs.writeFileSync(file, 'junk');
    expect(await browser.get('user')).to.equal(false);
    expect([site.codes(), fs.readFileSync(file, 'utf8')]).to.deep.equal([
      ['SESSION_RECORD_UNREADABLE'],
      'junk',
    ]);
  });
});

describe('the files driver with no optional package', () => {
  it("runs in the native format, and asks for koffi in PHP's", async () => {
    const project = createProject({ 'sessions/.keep': '' });
    const run = (settings) =>
      project.node([
        '-e',
        `const sessions = require('koa-ci-session').ciSession(${JSON.stringify({ ci_version: 3, sess_driver: 'files', sess_save_path: 'sessions', encryption_key: KEY, ...settings })});
      sessions.ready().then(() => sessions.issue({ user: 7 })).then((cookie) => sessions.read({ headers: { cookie } })).then((s) => console.log(s.user))`,
      ]);
    expect(await run()).to.include({ code: 0, stdout: '7\n' });
    expect((await run({ sess_format: 'ci3', sess_id_length: 32 })).stderr).to.include(
      'npm install koffi',
    );
  });
});
