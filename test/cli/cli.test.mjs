import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'chai';
import { clock } from '../support/clock.mjs';
import { pgSql } from '../support/postgres.mjs';
import { createProject } from '../support/project.mjs';
import { eventually, freePort, launch, stop } from '../support/servers.mjs';
import { fixture, KEY, middleware, onCleanUp, readBack } from '../support/site.mjs';
import { forEachDriver, MARIADB, POSTGRES, REDIS, sql, uniqueName } from '../support/stores.mjs';

const configured = (settings, packages) =>
  createProject({ 'config/session.cjs': `module.exports = ${JSON.stringify(settings)}` }, packages);

describe('ci-session', () => {
  it('has help, and exits with 2 on wrong usage', async () => {
    const project = createProject();
    expect(await project.cli(['--help']))
      .to.include({ code: 0 })
      .and.property('stdout')
      .to.include('inspect');
    for (const args of [[], ['nope'], ['inspect'], ['keygen', 'x'], ['schema', '--what']]) {
      const { code, stderr } = await project.cli(args);
      expect(code).to.equal(2);
      expect(stderr)
        .to.match(/^ci-session: .*\n\nUsage/)
        .and.not.match(/\n\s+at /);
    }
  });

  it('prints a new key each time', async () => {
    const project = createProject();
    const [a, b] = [await project.cli(['keygen']), await project.cli(['keygen'])];
    expect(a.stdout)
      .to.match(/^[0-9a-f]{64}\n$/)
      .and.not.equal(b.stdout);
  });

  it('init prints a next step that works as printed', async () => {
    const project = createProject();
    const { stdout } = await project.cli(['init']);
    expect(stdout)
      .to.include('"node app.mjs"')
      .and.not.include(project.read('.env').split('=')[1].trim());
    project.write('app.mjs', stdout.slice(stdout.indexOf('  import Koa')));
    const env = { PORT: await freePort(), DATABASE_URL: 'postgres://unrelated' };
    const app = launch(process.execPath, ['app.mjs'], { cwd: project.folder, env });
    onCleanUp(() => stop(app));
    const url = `http://127.0.0.1:${env.PORT}/`;
    const first = await eventually(() => fetch(url));
    const second = await fetch(url, {
      headers: { cookie: first.headers.get('set-cookie').split(';')[0] },
    });
    expect([await first.text(), await second.text()]).to.deep.equal(['Visit 1', 'Visit 2']);
  });

  it('init overwrites nothing, and appends in the encoding of .env', async () => {
    for (const encoding of ['utf8', 'utf16le']) {
      const before = '\ufeffA=1\r\nB=2';
      const project = createProject({
        '.env': Buffer.from(before, encoding),
        'config/session.js': 'mine',
      });
      await project.cli(['init']);
      expect((await project.cli(['init'])).stdout).to.include('Kept the CI_ENCRYPTION_KEY');
      const env = readFileSync(join(project.folder, '.env'), encoding);
      expect(env).to.match(new RegExp(`^${before}\r\nCI_ENCRYPTION_KEY=[0-9a-f]{64}\r\n$`));
      expect(project.read('config/session.js')).to.equal('mine');
      expect(() => project.read('config/session.ts')).to.throw('ENOENT');
    }
  });
});

describe('ci-session inspect', () => {
  const env = { CI_ENCRYPTION_KEY: KEY };

  const recorded = fixture('recorded/ci2-cookies').filter(({ name }) => name === 'text');
  for (const { config, cookie, row } of recorded.filter(
    (e) => !e.row || e.config.sess_format === 'ci2.1',
  )) {
    const format = `${config.sess_format}, ${config.sess_encrypt_cookie ? 'encrypted' : 'signed'}`;
    it(`shows an expired cookie (${format}${row ? ', database' : ''}) however it is pasted`, async () => {
      const project = createProject({ '.env': `CI_ENCRYPTION_KEY=${config.encryption_key}` });
      const value = cookie.slice('ci_session='.length);
      const { stdout } = await project.cli(['inspect', value]);
      expect(stdout).to.include(format).and.include('2023-11-15T00:13:20Z, expired');
      expect(stdout)
        .to.include(`sess_format: '${config.sess_format}'`)
        .and.include(row ? 'session_id' : '"张伟"');
      const pastes = [
        `"${value}"\r\n`,
        `Cookie: a=1; ${cookie}; _ga=GA1.2\n`,
        `set-cookie: ${cookie}; expires=Wed, 15-Nov-2023 00:13:20 GMT; Max-Age=7200; path=/`,
        decodeURIComponent(value),
        `Cookie: a=1; ${decodeURIComponent(cookie)}; b=2`,
        `'${cookie}'`,
      ];
      const timeless = (text) => text.replace(/\d+ s ago/, '');
      for (const input of pastes) {
        expect(timeless((await project.cli(['inspect', '-'], { input })).stdout), input).to.equal(
          timeless(stdout),
        );
      }
    });
  }

  it('shows a native cookie, the key that opens it, and the name that it needs', async () => {
    clock.restore();
    const sessions = middleware({ sess_encrypt_cookie: true, cookie_prefix: 'shop_' });
    const cookie = await sessions.issue({ user: 7, note: '\x1b[2J\x9b' });
    const project = configured({ encryption_key: ['x'.repeat(32), KEY] });
    const { code, stdout } = await project.cli(['inspect', cookie], {
      env: { CI_ENCRYPTION_KEY: 'unused' },
    });
    expect(code).to.equal(0);
    for (const part of [
      'native, encrypted',
      'key 2 of 2',
      "'shop_ci_session'",
      ', in 7',
      '"user": 7',
      '\\u001b[2J\\u009b',
    ]) {
      expect(stdout).to.include(part);
    }
  });

  it('shows marks as flashdata and tempdata', async () => {
    clock.restore();
    const __ci_vars = { notice: 'new', code: clock.now() + 900 };
    const cookie = await middleware({ ci_version: 3 }).issue({ notice: 'Hi', code: 5, __ci_vars });
    const { stdout } = await createProject().cli(['inspect', cookie], { env });
    expect(stdout).to.match(/"notice": "Hi" \(flashdata, new\)\s+"code": 5 \(tempdata, \d+ s\)\n$/);
  });

  it('exits with 1 and a clear message for a wrong key, no key, or no cookie', async () => {
    const cookie = await middleware({ encryption_key: 'x'.repeat(32) }).issue({});
    const project = createProject();
    for (const [input, env_, message] of [
      [cookie, env, 'does not open this cookie'],
      [cookie, {}, 'encryption_key is not set'],
      ['hello', env, 'no session cookie'],
    ]) {
      const { code, stderr } = await project.cli(['inspect', input], { env: env_ });
      expect(code).to.equal(1);
      expect(stderr)
        .to.include(message)
        .and.match(/^ci-session: .*\n$/);
    }
  });
});

forEachDriver('ci-session inspect', [MARIADB, POSTGRES, REDIS], (open) => {
  it('shows what the store holds, and changes nothing', async () => {
    clock.restore();
    clock.advance(-1000);
    const site = await open();
    const project = configured({ ...site.storage.settings, encryption_key: KEY }, [
      'ioredis',
      'pg',
    ]);
    const browser = await site.signIn();
    const { cookie } = browser;
    const inspect = async () => (await project.cli(['inspect', cookie])).stdout;
    const ids = await site.storage.ids();
    expect(await inspect()).to.match(/Store:[^]*"user": 7/);
    expect(await site.storage.ids()).to.deep.equal(ids);
    clock.advance(301);
    await browser.visit();
    expect(await inspect()).to.include('which still works');
    await browser.visit((session) => session.sess_destroy());
    expect(await inspect()).to.include('no record (unknown_id)');
  });
});

forEachDriver('ci-session schema', [MARIADB], (open) => {
  it('prints a table that fits the settings, with no key set', async () => {
    const settings = { sess_table_name: `my sessions ${process.pid}`, sess_max_size: 100000 };
    await sql((await configured(settings).cli(['schema'])).stdout);
    onCleanUp(() => sql('DROP TABLE ??', [settings.sess_table_name]));
    const site = await open(settings);
    await site.sessions.ready();
    expect(await readBack(site, 'a', { a: 'x'.repeat(90000) })).to.have.length(90000);
  });
});

forEachDriver('ci-session schema', [POSTGRES], (open) => {
  it("prints each version's table, with no need for pg", async () => {
    const { database } = (await open()).storage.settings;
    for (const version of [2, 3, 4]) {
      const settings = { sess_use_database: true, database, sess_table_name: uniqueName() };
      await pgSql((await configured(settings).cli(['schema', '--ci', `${version}`])).stdout);
      onCleanUp(() => pgSql(`DROP TABLE ${settings.sess_table_name}`));
      const format = { ci_version: version, sess_format: `ci${version}`, sess_id_length: 32 };
      const site = await open({ ...settings, ...(version > 2 && format) });
      await site.sessions.ready();
      expect(await readBack(site, 'user')).to.equal(7);
    }
  });
});
