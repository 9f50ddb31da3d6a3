// The folders that real PHP sites keep their sessions in, and the users that they run as.
import fs from 'node:fs';
import { join, relative } from 'node:path';
import { expect } from 'chai';
import { idOf, startPhp } from '../formats/ci3/php.mjs';
import { describeAsRoot, startSiteAs } from '../support/as-user.mjs';
import { clock } from '../support/clock.mjs';
import { describeWith } from '../support/machine.mjs';
import { createProject } from '../support/project.mjs';
import { scratchFolder } from '../support/servers.mjs';
import {
  middleware,
  readBack,
  rejection,
  set,
  signInTo,
  startSite,
  thrown,
  warnings,
} from '../support/site.mjs';

const [ROOT, PHP_USER, OTHER_USER] = [0, 33, 65534];
const CI3 = { ci_version: 3, sess_format: 'ci3', sess_id_length: 32, sess_driver: 'files' };
const NATIVE = { ci_version: 3, sess_format: 'native', sess_driver: 'files' };

/** By default it is like /var/lib/php/sessions on Debian. */
function makeFolder({ mode = 0o1733, owner = ROOT, filesOf = [] } = {}) {
  const folder = scratchFolder();
  fs.chownSync(folder, owner, owner);
  fs.chmodSync(folder, mode);
  filesOf.forEach((uid, i) => plant(folder, `ci_session${String(i).repeat(32)}`, uid));
  return folder;
}

function plant(folder, name, uid, idle = 0) {
  fs.writeFileSync(join(folder, name), 'user|i:1;', { mode: 0o600 });
  fs.chownSync(join(folder, name), uid, uid);
  fs.utimesSync(join(folder, name), clock.now() - idle, clock.now() - idle);
}

const ownerOf = (folder, browser) => fs.statSync(join(folder, `ci_session${idOf(browser)}`)).uid;

async function phpAs(uid, settings) {
  const php = startPhp(settings);
  await php.become(uid);
  return php;
}

describeWith(['php'], "PHP's session folder", () => {
  describeAsRoot("as PHP's user, who cannot list it", () => {
    async function expectOneWarning(site) {
      const { result, errors, warnings } = await site.call('gc');
      expect([result, errors]).to.deep.equal([0, []]);
      expect(warnings.map(({ code }) => code)).to.deep.equal(['SESSION_NO_COLLECTION']);
      expect(warnings[0].message).to.include('cannot be collected').and.include('cron');
    }

    for (const sess_match_ip of [false, true]) {
      it(`serves a whole login with PHP, and warns once (sess_match_ip ${sess_match_ip})`, async () => {
        const settings = { ...CI3, sess_match_ip, sess_save_path: makeFolder() };
        const [site, browser] = [await startSiteAs(PHP_USER, settings), {}];
        const php = await phpAs(PHP_USER, settings);
        expect(await site.call('ready')).to.not.have.property('result');
        await php.page(browser, '$_SESSION["user"] = 7');
        await site.visit(browser, (session) => (session.sess_regenerate(), (session.a = 1)));
        expect(await php.page(browser, 'return $_SESSION')).to.include({ user: 7, a: 1 });
        await site.visit(browser, (session) => session.sess_destroy());
        expect(fs.readdirSync(settings.sess_save_path)).to.deep.equal([]);
        await expectOneWarning(site);
      });
    }

    it('takes its sessions into the native format, with no call of ready()', async () => {
      const sess_save_path = makeFolder();
      const browser = {};
      const php = await phpAs(PHP_USER, { ...CI3, sess_save_path });
      await php.page(browser, '$_SESSION["u"] = 7');
      const sess_previous = { sess_format: 'ci3', sess_id_length: 32 };
      const moving = await startSiteAs(PHP_USER, { ...NATIVE, sess_save_path, sess_previous });
      expect(await moving.visit(browser, (session) => session.u)).to.equal(7);

      const site = await startSiteAs(PHP_USER, { ...NATIVE, sess_save_path });
      await site.visit(browser, (session) => (session.sess_regenerate(), (session.a = 1)));
      expect(await site.visit(browser, (session) => session.userdata())).to.include({ u: 7, a: 1 });
      await site.visit(browser, (session) => session.sess_destroy());
      expect(await site.call('ready')).to.not.have.property('result');
      await expectOneWarning(site);
      expect(fs.readdirSync(sess_save_path)).to.deep.equal([]);
    });

    it('is searched by inspect, which asks for root only under sess_match_ip', async () => {
      clock.restore();
      const sess_save_path = makeFolder({ filesOf: [PHP_USER] });
      const inspect = (settings) => {
        const config = JSON.stringify({ ...CI3, sess_save_path, ...settings });
        // The user changes once the config is read, and the library has loaded koffi.
        const source = `require('../node_modules/koa-ci-session/dist/drivers/files/flock.js').loadFlock();
          process.setuid(${PHP_USER}); module.exports = ${config}`;
        const project = createProject({ 'config/session.cjs': source }, ['koffi']);
        fs.chmodSync(project.folder, 0o755);
        return project.cli(['inspect', '0'.repeat(32)]);
      };
      expect((await inspect()).stdout).to.include('"user": 1');
      expect((await inspect({ sess_match_ip: true })).stderr).to.include('command as root');
    });
  });

  describeAsRoot('as a user other than root', () => {
    it("may hold another user's files, which collection passes over", async () => {
      const sess_save_path = makeFolder({ mode: 0o1777 });
      for (const [format, prefix] of [
        [CI3, 'ci_session'],
        [NATIVE, 'ci_session.'],
      ]) {
        plant(sess_save_path, prefix + 'a'.repeat(32), ROOT, 9000);
        plant(sess_save_path, prefix + 'b'.repeat(32), PHP_USER, 9000);
        const site = await startSiteAs(PHP_USER, { ...format, sess_save_path });
        expect(await site.call('ready')).to.not.have.property('result');
        expect(await site.call('gc')).to.deep.equal({ result: 1, errors: [], warnings: [] });
      }
    });

    it('is not to be taken away from PHP when Node cannot use it', async () => {
      const sess_save_path = makeFolder({ mode: 0o700, owner: PHP_USER });
      const site = await startSiteAs(OTHER_USER, { ...CI3, sess_save_path });
      const { message } = (await site.call('ready')).result;
      expect(message).to.include("Run Node as PHP's user").and.not.include('chown');
    });
  });

  describeAsRoot('as root', () => {
    for (const [title, folder, expected] of [
      ["Debian's folder", { filesOf: [PHP_USER] }, PHP_USER],
      ['one with stray files of root', { filesOf: [ROOT, PHP_USER, ROOT] }, PHP_USER],
      ["PHP's own, empty", { mode: 0o700, owner: PHP_USER }, PHP_USER],
      ["a third user's", { mode: 0o777, owner: OTHER_USER, filesOf: [PHP_USER] }, PHP_USER],
      ["a container's private one, empty", { mode: 0o755 }, ROOT],
      ["a container's /tmp", { mode: 0o1777, filesOf: [ROOT] }, ROOT],
    ]) {
      it(`gets files that PHP can open: ${title}`, async () => {
        const settings = { ...CI3, sess_save_path: makeFolder(folder) };
        const [site, php] = [await startSite(settings), await phpAs(expected, settings)];
        await site.sessions.ready();
        const browser = await site.signIn();
        expect(ownerOf(settings.sess_save_path, browser)).to.equal(expected);
        await browser.visit((session) => session.sess_regenerate());
        expect(ownerOf(settings.sess_save_path, browser)).to.equal(expected);
        expect(await php.page(browser, 'return $_SESSION["user"]')).to.equal(7);
      });
    }

    for (const [filesOf, reason] of [
      [[], 'it has none yet'],
      [[PHP_USER, OTHER_USER], 'several users (uid 33, 65534)'],
    ]) {
      it(`gets no file, and ready() rejects, when ${reason}`, async () => {
        const sess_save_path = makeFolder({ filesOf });
        const site = await startSite({ ...CI3, sess_save_path });
        const response = await site.browser().request(set('a', 1));
        expect(response).to.deep.include({ status: 500, cookies: [] });
        const error = await rejection(site.sessions.ready());
        expect(error).to.include({ code: 'SESSION_FOLDER' });
        expect(error.message).to.include(reason);
        expect(fs.readdirSync(sess_save_path)).to.have.length(filesOf.length);
      });
    }

    it("works from PHP's first file on, and after its last has gone", async () => {
      const settings = { ...CI3, sess_save_path: makeFolder() };
      const [site, php] = [await startSite(settings), await phpAs(PHP_USER, settings)];
      await rejection(site.sessions.ready());
      await php.page({});
      await site.sessions.ready();
      clock.advance(9000);
      expect(await site.sessions.gc()).to.equal(1);
      expect(ownerOf(settings.sess_save_path, await site.signIn())).to.equal(PHP_USER);
    });

    it("gets a migrated session as PHP's user's file", async () => {
      const sess_save_path = makeFolder({ filesOf: [PHP_USER] });
      const sess_previous = { sess_format: 'native', sess_save_path: scratchFolder() };
      const browser = await signInTo(startSite({ ...NATIVE, ...sess_previous }));
      const site = await startSite({ ...CI3, sess_save_path, sess_previous });
      expect(await browser.get('user', { site })).to.equal(7);
      expect([site.moves, ownerOf(sess_save_path, browser)]).to.deep.equal([1, PHP_USER]);
    });

    it('may be empty once it is only sess_previous', async () => {
      const sess_previous = { ...CI3, sess_save_path: makeFolder() };
      const site = await startSite({ ...NATIVE, sess_save_path: scratchFolder(), sess_previous });
      await site.sessions.ready();
      expect(await readBack(site, 'user')).to.equal(7);
    });
  });
});

describe("a files sess_save_path in CodeIgniter's formats", () => {
  const adviceFor = async (sess_save_path, format = CI3) =>
    (await rejection(middleware({ ...format, sess_save_path }).ready())).message;

  it("is to be PHP's absolute path when it is relative and missing", async () => {
    expect(await adviceFor('ci_sessions'))
      .to.include("absolute path of PHP's folder")
      .and.not.include('Create');
    expect(await adviceFor('ci_sessions', NATIVE)).to.include('Create it with mode 0700');
  });

  it('works, with one warning, when it is relative and exists', async () => {
    const warned = warnings();
    const sess_save_path = relative('.', scratchFolder());
    for (const format of [CI3, NATIVE]) {
      const site = await startSite({ ...format, sess_save_path });
      expect(await readBack(site, 'user')).to.equal(7);
    }
    expect(warned()).to.deep.equal(['SESSION_RELATIVE_PATH']);
  });

  it("is explained when it is NULL, or in php.ini's notation", async () => {
    const error = thrown(() => middleware({ ...CI3, sess_save_path: null }));
    expect(error.message).to.include('does not read php.ini');
    for (const path of [`2;${scratchFolder()}`, `0;0660;${scratchFolder()}`]) {
      expect(await adviceFor(path)).to.include(`${path} under the folder of index.php`);
    }
  });
});
