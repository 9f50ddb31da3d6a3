import { expect } from 'chai';
import { CI_Session, ciSession, defineConfig, SessionError } from 'koa-ci-session';
import { createPoolCluster } from 'mysql2';
import promises from 'mysql2/promise';
import { loadSettings } from '../../dist/lib/config/load.js';
import { createProject } from '../support/project.mjs';
import { KEY, middleware, thrown } from '../support/site.mjs';

describe('settings', () => {
  const url = 'mysql://root@127.0.0.1:1/none';
  const mistakes = [
    [{ encryption_key: undefined }, /encryption_key is not set.*ci-session init/],
    [{ encryption_key: [undefined, KEY] }, /encryption_key is not set/],
    [{ encryption_key: 12345 }, /encryption_key must be a string/],
    [
      { sess_expiraton: 1 },
      /"sess_expiraton" is not a session setting. Did you mean sess_expiration\?/,
    ],
    [{ flavour: undefined }, /"flavour" is not a session setting. Remove it/],
    [{ maxAge: undefined }, /"maxAge" is not a session setting.* Use sess_expiration/],
    [{ sess_expiration: '2h' }, /sess_expiration must be a whole number of seconds.*not "2h"/],
    [{ sess_expiration: '' }, /sess_expiration must be/],
    [{ sess_time_to_update: -1 }, /sess_time_to_update must be/],
    [{ sess_store_timeout: 0 }, /sess_store_timeout must be/],
    [{ sess_max_size: NaN }, /sess_max_size must be/],
    [{ sess_match_ip: 'maybe' }, /sess_match_ip must be true or false/],
    [{ sess_match_ip: null }, /sess_match_ip must be true or false, not null/],
    [{ sess_cookie_name: 'a b' }, /sess_cookie_name must be/],
    [{ cookie_path: '/; Secure' }, /cookie_path must be/],
    [{ cookie_domain: 'https://example.com' }, /cookie_domain must be/],
    [{ cookie_samesite: 'None', cookie_secure: false }, /Set cookie_secure to true/],
    [{ cookie_prefix: '__Host-', cookie_path: '/a' }, /__Host- cookie needs/],
    [{ cookie_partitioned: true, cookie_secure: false }, /Set cookie_secure to true/],
    [{ cookie_prefix: '__Http-', cookie_secure: false }, /Set cookie_secure to true/],
    [{ cookie_prefix: '__Http-', cookie_httponly: false }, /needs cookie_httponly/],
    [{ cookie_prefix: '__Host-Http-', cookie_httponly: false }, /needs cookie_httponly/],
    [{ cookie_prefix: '__Host-Http-', cookie_domain: 'a.test' }, /__Host- cookie needs/],
    [{ sess_use_database: true, database: createPoolCluster() }, /cannot be a PoolCluster/],
    [
      { sess_use_database: true, database: promises.createPoolCluster() },
      /cannot be a PoolCluster/,
    ],
    [{ sess_use_database: true, database: { hostname: 'db' } }, /no option hostname/],
    [{ sess_use_database: true, database: { uri: undefined } }, /database.uri is not set/],
    [{ sess_use_database: true, database: [url] }, /must be a URL, options or/],
    [{ sess_driver: 'redis', redis: { socket: { host: 'cache' } } }, /no option socket/],
    [{ sess_driver: 'redis', redis: { url: 'http://cache' } }, /needs the redis setting/],
    [{ ci_version: 5 }, /ci_version must be 2, 3 or 4/],
    [{ sess_samesite: 'Lax' }, /sess_samesite needs ci_version 3 or 4/],
    [{ sess_regenerate_destroy: true }, /needs ci_version 3 or 4/],
    [{ ci_version: 3, sess_format: 'ci2.2' }, /ci_version 2/],
    [{ ci_version: '4', sess_accept_formats: ['ci2.2'] }, /ci_version 2/],
    [{ sess_table_name: 'a`; DROP TABLE b' }, /sess_table_name must be/],
    [{ sess_driver: 'mongodb' }, /sess_driver must be one of/],
    [{ sess_driver: 'files', sess_save_path: null }, /files driver needs sess_save_path/],
    [{ sess_driver: 'files', sess_format: 'ci2.2' }, /no sessions in files/],
    [
      { sess_driver: 'redis', sess_save_path: '/var/sessions' },
      /sess_save_path must be like 'tcp:/,
    ],
    [
      { sess_use_database: true, database: url, sess_save_path: '/tmp' },
      /sess_save_path must be a table/,
    ],
    [{ sess_format: 'ci3' }, /needs ci_version 3 or 4/],
    [{ ci_version: 3, sess_format: 'ci3' }, /needs sess_id_length.*count the characters/],
    [{ ci_version: 3, sess_id_length: 8 }, /sess_id_length must be/],
    [{ ci_version: 4, sess_format: 'ci4', sess_id_length: 32 }, /needs sess_driver 'files'/],
    [
      { ci_version: 4, sess_format: 'ci4', sess_id_length: 32, sess_match_useragent: true },
      /no room for sess_match_useragent/,
    ],
    [{ sess_previous: {} }, /sess_previous changes nothing/],
    [{ cookie_domain: 'a.test', sess_previous: { cookie_domain: '.A.test' } }, /changes nothing/],
    [{ sess_previous: { cookie_path: '/a', sess_previous: {} } }, /cannot be nested/],
    [{ sess_previous: { ci_version: 3 } }, /another ci_version/],
    [{ sess_previous: 'cookie' }, /sess_previous must be an object/],
    [{ sess_previous: { sess_drivr: 'files' } }, /In sess_previous: .*Did you mean sess_driver/],
    [
      {
        sess_driver: 'redis',
        sess_save_path: 'tcp://127.0.0.1:1',
        sess_previous: { sess_driver: 'files' },
      },
      /In sess_previous: The files driver needs/,
    ],
    [{ sess_driver: class extends CI_Session {} }, /extend StoreDriver/],
    [{ sess_use_database: true }, /needs the database setting/],
    [{ sess_use_database: true, database: 'sqlsrv://u:hunter2@h/d' }, /database must be a URL/],
    [{ sess_use_database: true, database: 'postgres://u:hunter2@h:1,i:2/d' }, /with one host/],
    [{ sess_use_database: true, database: 'postgres://u:hunter2%@h/d' }, /password .* has a %/],
    [{ sess_use_database: true, database: `${url}?charset=klingon` }, /Unknown charset/],
    [{ sess_use_database: true, database: { query() {} } }, /createPool/],
    [{ sess_driver: 'redis' }, /needs the redis setting/],
    [{ sess_driver: 'redis', redis: { sendCommand() {} } }, /from ioredis/],
    [{ sess_driver: 'redis', sess_format: 'ci2.2' }, /no sessions in Redis/],
    [{ sess_driver: 'redis', sess_accept_formats: ['ci2.2'] }, /no sessions in Redis/],
    [{ sess_format: 'ci2.1', sess_encrypt_cookie: true }, /has no MAC/],
    [{ sess_accept_formats: ['ci2.1'], sess_encrypt_cookie: true }, /has no MAC/],
    [{ sess_accept_formats: 'ci2.2' }, /must be a list/],
    [{ sess_accept_formats: ['ci3'] }, /Each entry of sess_accept_formats/],
    [{ sess_format: 'ci2.2', sess_accept_formats: ['ci2.1'] }, /needs sess_format 'native'/],
    [{ sess_format: 'ci2.2', sess_absolute_expiration: 60 }, /sess_absolute_expiration/],
    [{ sess_format: 'ci2.2', charset: 'UTF-16' }, /does not extend ASCII/],
    [{ config_file: 'nowhere.ts' }, /nowhere.ts does not exist/],
  ];
  for (const [settings, message] of mistakes) {
    it(`throws from ciSession(): ${Object.keys(settings).join(', ')}: ${message.source}`, () => {
      const error = thrown(() => middleware(settings));
      expect(error).to.be.instanceOf(SessionError).and.include({ code: 'SESSION_CONFIG' });
      expect(error.message)
        .to.match(message)
        .and.not.match(/hunter2|12345|for-tests/);
    });
  }

  it('refuses anything but settings as its argument', () => {
    expect(() => ciSession('key')).to.throw(SessionError, 'an object of settings');
    expect(() => ciSession({ use() {} })).to.throw(SessionError, 'app.use(ciSession())');
  });

  it('takes numbers and booleans as strings', () => {
    const given = {
      sess_expiration: '60',
      sess_store_timeout: '0.5',
      sess_match_ip: 'TRUE',
      cookie_secure: '0',
    };
    expect(
      loadSettings({ config_file: false, encryption_key: [KEY, undefined], ...given }),
    ).to.deep.include({
      sess_expiration: 60,
      sess_store_timeout: 0.5,
      sess_match_ip: true,
      cookie_secure: false,
      keys: [KEY],
    });
  });

  it('has every setting in config/session.ts, at its default', () => {
    const [shipped, defaults] = [undefined, false].map((config_file) => ({
      ...loadSettings(
        { config_file, encryption_key: KEY, sess_use_database: false },
        { defineConfig },
      ),
      database: undefined,
      redis: undefined,
    }));
    expect(shipped).to.deep.equal(defaults);
    const template = createProject().read('node_modules/koa-ci-session/config/session.ts');
    for (const name of Object.keys(defaults)) {
      if (!/^keys$|[A-Z]/.test(name)) expect(template).to.match(new RegExp(`//.*\\n  ${name}:`));
    }
  });
});

describe('the config file', () => {
  const issue = (overrides = '') => [
    '-e',
    `require('koa-ci-session').ciSession(${overrides}).issue({}).then(console.log)`,
  ];
  const BODY = "{ encryption_key: process.env.CI_ENCRYPTION_KEY, sess_cookie_name: 'mine' }";
  const TS = `import { defineConfig } from 'koa-ci-session';\nconst n: number = 1;\nexport default defineConfig(${BODY});\n`;
  const ENV = `CI_ENCRYPTION_KEY=${KEY}\n \nOTHER=1\n`;

  const forms = {
    ts: TS,
    mjs: `export default ${BODY}`,
    js: `export default ${BODY}`,
    cjs: `module.exports = ${BODY}`,
  };
  for (const [ending, text] of Object.entries(forms)) {
    it(`is read as .${ending} under plain node, with its key from .env`, async () => {
      const project = createProject({ [`config/session.${ending}`]: text, '.env': ENV });
      expect((await project.node(issue())).stdout).to.match(/^mine=v1s/);
    });
  }

  const crlf = (text) => `\ufeff${text.replaceAll('\n', '\r\n')}`;
  for (const encoding of ['utf8', 'utf16le']) {
    it(`works as Windows saves it in ${encoding}, and so does .env`, async () => {
      const save = (text) => Buffer.from(crlf(text), encoding);
      const project = createProject({ 'config/session.ts': save(TS), '.env': save(ENV) });
      const cookie = (await project.node(issue())).stdout.trim();
      const session = await middleware({ sess_cookie_name: 'mine' }).read({ headers: { cookie } });
      expect(session.has_userdata('session_id')).to.equal(true);
    });
  }

  it('yields to the argument, and to config_file', async () => {
    const project = createProject({
      'config/session.ts': TS,
      'other.ts': TS.replace('mine', 'other'),
      '.env': ENV,
    });
    const name = async (overrides) => (await project.node(issue(overrides))).stdout.split('=')[0];
    expect(await name("{ cookie_prefix: 'a_', sess_cookie_name: undefined }")).to.equal('a_mine');
    expect(await name("{ config_file: 'other.ts' }")).to.equal('other');
    expect(await name(`{ config_file: false, encryption_key: '${KEY}' }`)).to.equal('ci_session');
  });

  it('takes from .env only the unset variables that it names', async () => {
    const project = createProject({ 'config/session.ts': TS, '.env': ENV });
    const script =
      "require('koa-ci-session').ciSession(); console.log(process.env.CI_ENCRYPTION_KEY, process.env.OTHER)";
    const { stdout, stderr } = await project.node(['-e', script], {
      env: { CI_ENCRYPTION_KEY: 'short' },
    });
    expect(stdout).to.equal('short undefined\n');
    expect(stderr).to.include('under 32 characters');
  });

  const broken = {
    'a syntax error': [
      `export default { encryption_key: '${KEY}' oops }`,
      /Could not load .*session\.ts:1:\d+/,
    ],
    'no default export': ['export const config = {}', /must export its settings/],
    'an unset variable': [TS, /encryption_key is not set \(not by .*session\.ts/],
  };
  for (const [what, [text, message]] of Object.entries(broken)) {
    it(`is named when it has ${what}`, async () => {
      const { stderr } = await createProject({ 'config/session.ts': text }).node(issue());
      expect(stderr).to.match(message).and.not.include(KEY);
    });
  }
});
