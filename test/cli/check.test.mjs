import { once } from 'node:events';
import { chmodSync, chownSync, mkdirSync, readdirSync } from 'node:fs';
import { createServer } from 'node:http';
import { join } from 'node:path';
import { expect } from 'chai';
import { clock } from '../support/clock.mjs';
import { describeWith, server } from '../support/machine.mjs';
import { ask, freePort, scratchFolder, startRedis } from '../support/servers.mjs';
import { createSharedTable, SHARED, sharedIn } from '../support/shared-stores.mjs';
import { onCleanUp } from '../support/site.mjs';
import { sql } from '../support/stores.mjs';
import {
  canRunAs,
  check,
  expectFixes,
  expectPass,
  expectProblem,
  startPhpSite,
} from './php-site.mjs';

/** A PHP site on a store, with one expired session of another user that must survive the test. */
async function open(driver, phpSettings = {}, page = '/') {
  clock.restore();
  const storage = await driver.prepare();
  const bystander = 'b'.repeat(32);
  await storage.put(bystander, 'user|i:7;', driver.store === 'redis' ? 0 : 10 ** 6);
  const origin = await startPhpSite({ ...storage.settings, ...phpSettings });
  const expectNoTrace = async () => expect(await storage.ids()).to.deep.equal([bystander]);
  return { ...storage, origin, url: origin + page, bystander, expectNoTrace };
}

const driverFor = (store, version = 3) => sharedIn(version).find((one) => one.store === store);

async function listen(handler) {
  const listener = createServer(handler).listen(0, '127.0.0.1');
  onCleanUp(() => listener.close().closeAllConnections());
  await once(listener, 'listening');
  return `http://127.0.0.1:${listener.address().port}`;
}

for (const driver of SHARED) {
  describeWith(['php', ...driver.tools], `ci-session check: ${driver.title}`, () => {
    it('passes through redirects, and deletes its own records and no others', async () => {
      const site = await open(driver, {}, '/private');
      const output = await expectPass(site.url, site.settings);
      expect(output).to.match(/^Page: .*\/login .*\nCookie: .*\nStore: .*\nPHP: .*\nClean-up: /m);
      await site.expectNoTrace();
    });

    it('waits for a PHP that saves its session after the response', async () => {
      const site = await open(driver, {}, '/late');
      await expectPass(site.url, site.settings);
      await site.expectNoTrace();
    });

    for (const sess_match_ip of [true, false]) {
      it(`finds that PHP has sess_match_ip ${sess_match_ip}`, async () => {
        const site = await open(driver, { sess_match_ip });
        const wrong = { ...site.settings, sess_match_ip: !sess_match_ip };
        await expectFixes(site.url, wrong, { sess_match_ip });
        await site.expectNoTrace();
      });
    }

    it('advises a config that has no format, ID length or key', async () => {
      const site = await open(driver, { sess_id_length: 40 });
      const bare = { ...site.settings, sess_format: undefined, sess_id_length: undefined };
      await expectFixes(site.url, bare, { sess_format: `ci${driver.version}`, sess_id_length: 40 });
      await site.expectNoTrace();
    });
  });
}

describeWith(['php'], 'ci-session check: the cookie', () => {
  const FILES = driverFor('files');

  it('names every setting that differs, among other cookies and a deleted one', async () => {
    const php = {
      sess_cookie_name: 'shop',
      sess_id_length: 26,
      sess_expiration: 86400,
      cookie_path: '/crowded',
      cookie_domain: 'shop.test',
      cookie_secure: true,
    };
    const site = await open(FILES, { ...php, cookie_samesite: 'Strict' }, '/crowded');
    const fixes = { ...php, sess_samesite: 'Strict' };
    await expectFixes(site.url, { ...site.settings, cookie_secure: false }, fixes);
    await site.expectNoTrace();
  });

  it('passes empty values that are copied from PHP', async () => {
    const site = await open(FILES, { cookie_path: '', sess_expiration: 0 });
    const copied = { cookie_path: '', sess_expiration: null, cookie_httponly: false };
    await expectPass(site.url, { ...site.settings, ...copied, time_reference: 'UTC' });
  });

  it("tells a cookie with no path from one with '/', both ways", async () => {
    const none = await open(FILES, { cookie_path: '' });
    await expectFixes(none.url, none.settings, { cookie_path: '' });
    const root = await open(FILES);
    await expectFixes(root.url, { ...root.settings, cookie_path: '' }, { cookie_path: '/' });
  });

  it("notes that cookie_secure 'auto' may give less than the site's cookie has", async () => {
    const site = await open(FILES, { cookie_secure: true });
    expect(await expectPass(site.url, site.settings)).to.match(/^Note: .*cookie_secure to true/m);
  });

  it('notices a sess_expire_on_close that version 3 ignores', async () => {
    const site = await open(FILES);
    const copied = { ...site.settings, sess_expire_on_close: true };
    const output = await expectFixes(site.url, copied, { sess_expire_on_close: false });
    expect(output).to.include('CodeIgniter 3 ignores');
  });

  it('tells a sess_expiration of 0 from one of a day, both ways', async () => {
    const site = await open(FILES, { sess_expiration: 0 });
    await expectFixes(site.url, site.settings, { sess_expiration: 0 });
    const day = await open(FILES, { sess_expiration: 86400 });
    await expectFixes(day.url, { ...day.settings, sess_expiration: 0 }, { sess_expiration: 86400 });
  });

  it("turns a config for version 2 into one for the site's version", async () => {
    const site = await open(FILES);
    const { sess_driver, sess_save_path } = site.settings;
    await expectFixes(
      site.url,
      { sess_driver, sess_save_path, sess_match_useragent: true, sess_user_key: 'user_id' },
      {
        sess_format: 'ci3',
        ci_version: 3,
        sess_id_length: 32,
        sess_match_useragent: undefined,
        sess_user_key: undefined,
      },
    );
  });

  it('follows a page that changes the ID', async () => {
    const site = await open(FILES, {}, '/regenerate');
    await expectPass(site.url, site.settings);
    await site.expectNoTrace();
  });

  it('does not pass on a page that ends the session', async () => {
    const site = await open(FILES, {}, '/logout');
    await expectProblem(site.url, site.settings, /as a logout does/);
    await site.expectNoTrace();
  });

  it('does not delete the session in a cached response', async () => {
    const site = await open(FILES);
    await expectProblem(`${site.origin}/cached?id=${site.bystander}`, site.settings, /a cache/);
    await site.expectNoTrace();
  });
});

describeWith(['php'], 'ci-session check: the page', () => {
  const FILES = driverFor('files');

  it('says that a page is down, starts no session, or keeps redirecting', async () => {
    const { origin, settings } = await open(FILES);
    await expectProblem(`http://127.0.0.1:${await freePort()}/`, settings, /ECONNREFUSED/);
    await expectProblem(`${origin}/plain`, settings, /starts no session: it set only csrf/);
    await expectProblem(`${origin}/loop`, settings, /keeps redirecting/);
  });

  it('follows no redirect to another host, and prints no password', async () => {
    const { origin, settings } = await open(FILES);
    let visits = 0;
    const other = await listen((_, response) => response.end(`${++visits}`));
    const url = `${origin.replace('//', '//ann:hunter2@')}/away?to=${other}/`;
    expect(await expectProblem(url, settings, /another host/)).to.not.include('hunter2');
    expect(visits).to.equal(0);
  });

  it('gives up on a page that never answers', async () => {
    const { settings } = await FILES.prepare();
    const output = await expectProblem(await listen(() => {}), settings, /did not answer in time/);
    expect(output).to.include('may have started a session');
  });

  it('takes only an HTTP URL', async () => {
    const { code, output } = await check('shop.example/login', { ci_version: 3 });
    expect(output).to.include('check takes the URL');
    expect(code).to.equal(2);
  });
});

describeWith(['php'], 'ci-session check: folders', () => {
  const FILES = driverFor('files');

  it('finds a folder near the configured one, whether that exists or not', async () => {
    const site = await open(FILES);
    for (const sess_save_path of [scratchFolder(), `${site.folder}-typo`]) {
      const wrong = { ...site.settings, sess_save_path };
      await expectFixes(site.url, wrong, { sess_save_path: site.folder });
    }
    await site.expectNoTrace();
  });

  it('says where the value is, and what is left, if it cannot find the folder', async () => {
    const hidden = join(scratchFolder(), 'a/b');
    mkdirSync(hidden, { recursive: true });
    const site = await open(FILES, { sess_save_path: hidden });
    const output = await expectProblem(site.url, site.settings, /Set sess_save_path to the abs/);
    expect(output).to.include("Could not reach 2 records of PHP's");
  });

  it('works when PHP sees an address that is not ours', async () => {
    const site = await open(FILES, { sess_match_ip: true, address: '198.51.100.7' });
    const output = await expectPass(site.url, { ...site.settings, sess_match_ip: true });
    expect(output).to.include('an address that is not its own');
    await site.expectNoTrace();
  });

  it('fails when PHP writes an address in a way that Koa does not', async () => {
    const site = await open(FILES, { sess_match_ip: true, address: '::ffff:127.0.0.1' });
    await expectProblem(site.url, { ...site.settings, sess_match_ip: true }, /ipv6only/);
    await site.expectNoTrace();
  });

  it('names a serialize handler that it cannot read, and still cleans up', async () => {
    const site = await open(FILES, { serialize_handler: 'php_serialize' });
    await expectProblem(site.url, site.settings, /serialize_handler/);
    await site.expectNoTrace();
  });
});

describeWith(
  ['php'],
  'ci-session check: users (needs root, and a checkout that others can read)',
  () => {
    const [PHP_USER, OTHER_USER] = [54321, 54322];
    before(function () {
      if (!canRunAs(OTHER_USER)) this.skip();
    });

    /** A site whose folder is like Debian's: it is root's, and others may use it but not list it. */
    async function openAsPhpUser(phpSettings) {
      const { settings, folder } = await driverFor('files', 4).prepare();
      chmodSync(folder, 0o1733);
      const url = await startPhpSite({ ...settings, ...phpSettings }, { uid: PHP_USER });
      return { url, settings, folder };
    }

    it("passes as PHP's user, and finds sess_match_ip without a listing", async () => {
      const { url, settings, folder } = await openAsPhpUser({ sess_match_ip: true });
      const { fixes } = await check(url, settings, { uid: PHP_USER });
      expect(fixes).to.deep.equal({ sess_match_ip: true });
      await expectPass(url, { ...settings, ...fixes }, { uid: PHP_USER });
      expect(readdirSync(folder)).to.deep.equal([]);
    });

    it("names PHP's user when we cannot open its files, and says what is left", async () => {
      const { url, settings } = await openAsPhpUser();
      const output = await expectProblem(url, settings, /sudo -u '#54321'/, { uid: OTHER_USER });
      expect(output).to.include("Could not reach 2 records of PHP's").and.not.include('chown');
    });

    it("names PHP's user when PHP cannot open our files", async () => {
      const { url, settings, folder } = await openAsPhpUser({ umask: 0 });
      chmodSync(folder, 0o777);
      await expectProblem(url, settings, /did not accept.* uid 54321/, { uid: OTHER_USER });
      expect(readdirSync(folder)).to.deep.equal([]);
    });

    it("does not advise running as root for a closed folder of root's", async () => {
      const { url, settings, folder } = await openAsPhpUser();
      chownSync(folder, 0, PHP_USER);
      chmodSync(folder, 0o770);
      const output = await expectProblem(url, settings, /as PHP's user/, { uid: OTHER_USER });
      expect(output).to.not.include('sudo');
    });

    it('fails as root where the app would not start, since no file shows the owner', async () => {
      const { url, settings, folder } = await openAsPhpUser();
      await expectProblem(url, settings, /Node runs as root/);
      expect(readdirSync(folder)).to.deep.equal([]);
    });
  },
);

describeWith(['php', 'mariadb'], 'ci-session check: tables', () => {
  for (const version of [3, 4]) {
    it(`finds the table and the format of version ${version}`, async () => {
      const site = await open(driverFor('mariadb', version));
      const { sess_save_path, sess_format } = site.settings;
      const other = 7 - version;
      for (const table of [await createSharedTable(other), 'no_such_table']) {
        const wrong = { ...site.settings, sess_save_path: table, sess_format: `ci${other}` };
        await expectFixes(site.url, wrong, { sess_save_path, sess_format });
      }
      await site.expectNoTrace();
    });
  }

  it("removes both of version 4's rows from a table whose key has the address", async () => {
    const sess_save_path = await createSharedTable(4, { key: 'id, ip_address' });
    const php = { sess_save_path, sess_match_ip: true, address: '198.51.100.7' };
    const site = await open(driverFor('mariadb', 4), php);
    const settings = { ...site.settings, sess_save_path, sess_match_ip: true };
    expect(await expectPass(site.url, settings)).to.include('as 198.51.100.7');
    expect(await sql('SELECT id FROM ??', [sess_save_path])).to.deep.equal([]);
  });

  it('finds the driver', async () => {
    const site = await open(driverFor('mariadb'));
    const { sess_save_path } = site.settings;
    const wrong = { ...site.settings, sess_driver: 'files', sess_save_path: scratchFolder() };
    await expectFixes(site.url, wrong, { sess_driver: 'database', sess_save_path });
    await site.expectNoTrace();
  });
});

describeWith(['php', 'redis'], 'ci-session check: Redis', () => {
  const BASE = { ci_version: 3, sess_format: 'ci3', sess_id_length: 32, sess_driver: 'redis' };

  it('finds the database and the prefix, and prints no password', async () => {
    const redis = await startRedis([]);
    onCleanUp(() => redis.kill());
    await ask(redis.port, 'ACL', 'SETUSER', 'default', 'resetpass', '>hunter2');
    const address = `tcp://127.0.0.1:${redis.port}`;
    const right = { ...BASE, sess_save_path: `${address}?database=5&prefix=shop:&auth=hunter2` };
    const origin = await startPhpSite(right);
    const { output, fixes } = await check(origin, {
      ...BASE,
      sess_save_path: `${address}?auth=hunter2`,
    });
    expect(fixes).to.deep.equal({ sess_save_path: `${address}?database=5&prefix=shop:` });
    expect(output)
      .to.include('with your auth= added')
      .and.include('removed 3')
      .and.not.include('hunter2');
    await expectPass(origin, right);
  });

  it("advises on the redis setting, and tells the format by the key's default prefix", async () => {
    const { url, port } = await server('redis');
    const sess_save_path = `tcp://127.0.0.1:${port}?database=9`;
    const origin = await startPhpSite({ ...BASE, sess_format: 'ci4', sess_save_path });
    const { output, fixes } = await check(origin, { ...BASE, redis: url });
    expect(output).to.include('Set the database in redis to 9');
    expect(fixes).to.deep.equal({ sess_format: 'ci4' });
    await expectPass(origin, { ...BASE, ...fixes, redis: `${url}/9` });
    expect(await ask(port, 'INFO', 'keyspace')).to.not.include('db9');
  });

  it('gives up on a store that hangs, and says what is left', async () => {
    const redis = await startRedis([]);
    onCleanUp(() => redis.kill());
    redis.freeze();
    const site = await open(driverFor('redis'));
    const output = await expectProblem(site.url, { ...BASE, redis: redis.url }, /session store/);
    expect(output).to.match(/^Clean-up: .*garbage collection/m);
  });
});
