import { setImmediate as nextTurn } from 'node:timers/promises';
import { expect } from 'chai';
import { CookieDriver, FilesDriver } from 'koa-ci-session';
import { loadSettings } from '../../dist/lib/config/load.js';
import { createProject } from '../support/project.mjs';
import { KEY, startSite, warnings } from '../support/site.mjs';

const MYSQL_URL = 'mysql://shop:hunter2@127.0.0.1:1/shop';
const REDIS_URL = 'redis://:hunter2@127.0.0.1:1';
const ADDRESS = 'tcp://127.0.0.1:1?auth=hunter2';

const FILES = { sess_driver: 'files', sess_save_path: 'sessions' };
const DATABASE = { sess_driver: 'database', database: MYSQL_URL };
const REDIS = { sess_driver: 'redis', redis: REDIS_URL };
const CI4 = { ci_version: 4, sess_format: 'ci4', sess_id_length: 32 };

/** The texts of the warnings that these settings draw. No store is opened. */
async function warningsOf(settings) {
  await nextTurn();
  const seen = warnings();
  loadSettings({ config_file: false, encryption_key: KEY, ...settings });
  await nextTurn();
  return seen('message');
}

describe('a setting that has no effect', () => {
  it('draws one warning, and the app goes on with cookies', async () => {
    const seen = warnings();
    const site = await startSite({ redis: REDIS_URL });
    const browser = await site.signIn({ user: 7 });
    expect(await browser.get('user')).to.equal(7);
    expect(seen()).to.deep.equal(['SESSION_UNUSED_SETTING']);
    expect(seen('message')).to.deep.equal([
      "redis has no effect with the cookie driver. To use it, set sess_driver to 'redis'. " +
        'Otherwise remove the redis line from your session settings, which silences this warning.',
    ]);
  });

  const unused = [
    [{ database: MYSQL_URL }, /^database .* cookie driver.*sess_driver to 'database'/],
    [{ sess_save_path: ADDRESS }, /^sess_save_path .* cookie driver.*'files' for a folder/],
    [{ sess_table_name: 'logins' }, /^sess_table_name .* cookie driver/],
    [{ sess_store_timeout: 1 }, /^sess_store_timeout .* cookie driver/],
    [{ sess_max_size: 100000 }, /^sess_max_size .* cookie driver/],
    [{ sess_rotation_grace: 5 }, /^sess_rotation_grace .* cookie driver/],
    [{ sess_driver: class extends CookieDriver {}, redis: {} }, /^redis .* cookie driver/],
    [{ ...FILES, sess_use_database: true }, /^sess_use_database .* files driver/],
    [{ ...FILES, sess_table_name: 'logins' }, /^sess_table_name .* files driver/],
    [{ ...DATABASE, redis: REDIS_URL }, /^redis .* database driver/],
    [{ ...REDIS, database: MYSQL_URL }, /^database .* redis driver/],
    [{ ...REDIS, sess_save_path: ADDRESS }, /^redis .* redis driver.*remove sess_save_path/],
    [
      { ...DATABASE, sess_save_path: 'a', sess_table_name: 'b' },
      /^sess_table_name .* database driver.*remove sess_save_path/,
    ],
    [
      { sess_driver: 'redis', sess_save_path: `${ADDRESS}&prefix=a`, sess_table_name: 'b' },
      /^sess_table_name .* redis driver.*remove prefix=/,
    ],
    [{ ...REDIS, ...CI4, sess_table_name: 'b' }, /^sess_table_name .* have PHP's prefix/],
    [{ ...FILES, sess_id_length: 32 }, /^sess_id_length .* files driver and sess_format 'native'/],
    [{ ...FILES, sess_lock_timeout: 1 }, /^sess_lock_timeout .* 'ci3' or 'ci4'/],
    [{ ...FILES, ...CI4, sess_encrypt_cookie: true }, /^sess_encrypt_cookie .* sess_format 'ci4'/],
    [{ ...FILES, ...CI4, time_reference: 'gmt' }, /^time_reference .* 'ci2.2' or 'ci2.1'/],
    [{ charset: 'GBK' }, /^charset .* sess_format 'native'/],
    [{ redis: REDIS_URL, sess_previous: FILES }, /^redis .* cookie driver/],
    [{ redis: 'redis://127.0.0.1:2', sess_previous: REDIS }, /^redis .* cookie driver/],
    [{ ...FILES, sess_previous: { redis: REDIS_URL } }, /^In sess_previous: redis .* files driver/],
  ];
  for (const [settings, message] of unused) {
    it(`is named once: ${Object.keys(settings).join(', ')}: ${message.source}`, async () => {
      const messages = await warningsOf(settings);
      expect(messages).to.have.length(1);
      expect(messages[0]).to.match(message).and.not.include('hunter2');
    });
  }

  const quiet = {
    'defaults in other spellings': { sess_max_size: '65535', charset: 'utf8', redis: '' },
    "version 3's nulls": { ci_version: 3, sess_save_path: null, database: null },
    'sess_use_database alone': { sess_use_database: true, database: MYSQL_URL },
    'one table named twice': { ...DATABASE, sess_save_path: 'a', sess_table_name: 'a' },
    'a prefix beside an address': {
      sess_driver: 'redis',
      sess_save_path: ADDRESS,
      sess_table_name: 'shop',
    },
    "a store's limits": { ...FILES, sess_max_size: 1000, sess_rotation_grace: 1 },
    'a shared format': { ...FILES, ...CI4, sess_lock_timeout: 1, charset: 'GBK' },
    'an accepted format': { sess_accept_formats: ['ci2.2'], charset: 'GBK', time_reference: 'gmt' },
    'what only sess_previous uses': { redis: REDIS_URL, sess_previous: { sess_driver: 'redis' } },
    'what sess_previous inherits': {
      sess_use_database: true,
      database: MYSQL_URL,
      sess_previous: { sess_driver: 'cookie' },
    },
    'the end of a port': {
      ...FILES,
      ci_version: 4,
      sess_encrypt_cookie: true,
      charset: 'GBK',
      sess_previous: CI4,
    },
    "a class of the user's own": {
      sess_driver: class extends FilesDriver {},
      database: MYSQL_URL,
      redis: REDIS_URL,
      charset: 'GBK',
    },
  };
  for (const [what, settings] of Object.entries(quiet)) {
    it(`is not seen in ${what}`, async () => {
      expect(await warningsOf(settings)).to.deep.equal([]);
    });
  }

  for (const version of ['2', '3', '4']) {
    it(`is only DATABASE_URL in the config of init --ci ${version}, until its line goes`, async () => {
      const project = createProject();
      await project.cli(['init', '--ci', version]);
      const start = (env) => project.node(['-e', "require('koa-ci-session').ciSession()"], { env });
      expect(await start({ REDIS_URL })).to.include({ code: 0, stderr: '' });

      const env = { DATABASE_URL: 'postgres://shop:hunter2@127.0.0.1:1/shop' };
      const { code, stderr } = await start(env);
      expect(code).to.equal(0);
      expect(stderr).to.include('remove the database line').and.not.include('hunter2');
      const config = project.read('config/session.ts');
      project.write('config/session.ts', config.replace(/^ {2}database:.*\n/m, ''));
      expect(await start(env)).to.include({ code: 0, stderr: '' });
    });
  }
});

describe('a short key', () => {
  it('draws one warning, although sess_previous inherits it', async () => {
    const messages = await warningsOf({ encryption_key: 'short', sess_previous: FILES });
    expect(messages).to.have.length(1);
    expect(messages[0]).to.include('under 32 characters');
  });
});
