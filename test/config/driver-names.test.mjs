import { expect } from 'chai';
import { loadSettings } from '../../dist/lib/config/load.js';
import { KEY, middleware, thrown } from '../support/site.mjs';
import { FILES, forEachDriver, MARIADB, POSTGRES, REDIS } from '../support/stores.mjs';

const NAMESPACE = 'CodeIgniter\\Session\\Handlers\\';

const load = (settings) => loadSettings({ config_file: false, encryption_key: KEY, ...settings });

/** The ways in which people write the name of a handler. */
const spellings = (handler) => [
  NAMESPACE + handler,
  `\\${NAMESPACE}${handler}`,
  (NAMESPACE + handler).replaceAll('\\', '\\\\'),
  (NAMESPACE + handler).toLowerCase(),
  handler,
  handler.split('\\').at(-1),
];

const withoutBackslashes = (name) => name.replaceAll('\\', '');

function refusalOf(sess_driver) {
  const error = thrown(() => middleware({ sess_driver }));
  expect(error.code).to.equal('SESSION_CONFIG');
  return error.message;
}

for (const [handler, name, driver] of [
  ['FileHandler', 'files', FILES],
  ['DatabaseHandler', 'database', MARIADB],
  ['Database\\MySQLiHandler', 'database', MARIADB],
  ['Database\\PostgreHandler', 'database', POSTGRES],
  ['RedisHandler', 'redis', REDIS],
]) {
  forEachDriver(`sess_driver as ${handler}`, [driver], (open) => {
    it('keeps sessions in that store, however the name is written', async () => {
      const site = await open({ ci_version: 4, sess_driver: name });
      const { cookie } = await site.signIn({ user: 7 });
      for (const sess_driver of spellings(handler)) {
        const other = await open({ ci_version: 4, sess_driver });
        expect(await other.browser(cookie).get('user'), sess_driver).to.equal(7);
      }
    });

    it('is told when JavaScript has dropped its backslashes', () => {
      expect(refusalOf(withoutBackslashes(NAMESPACE + handler)))
        .to.include('Write each one twice (\\\\)')
        .and.include(`or write '${name}'`);
    });
  });
}

describe('sess_driver as a PHP name', () => {
  for (const [handler, message] of [
    ['MemcachedHandler', /Memcached, and there is no driver.*Use 'redis'/],
    ['ArrayHandler', /handler for tests.*Use 'cookie'/],
  ]) {
    it(`explains that there is no driver for ${handler}`, () => {
      for (const name of [...spellings(handler), withoutBackslashes(NAMESPACE + handler)]) {
        expect(refusalOf(name), name).to.match(message);
      }
    });
  }

  it("explains that there is no driver for version 3's 'memcached'", () => {
    expect(refusalOf('memcached')).to.match(/Memcached, and there is no driver/);
  });

  it("says to port an app's own class, even one that is named like CodeIgniter's", () => {
    for (const name of ['App\\Session\\FileHandler', '\\App\\Mongo', 'AppSessionMongoHandler']) {
      expect(refusalOf(name), name).to.include('port it to a subclass of StoreDriver');
    }
  });

  it('is the same driver as its plain name to sess_previous', () => {
    const files = { sess_driver: 'FileHandler', sess_save_path: 'sessions' };
    const sess_previous = { ...files, sess_driver: 'files' };
    expect(() => load({ ...files, sess_previous })).to.throw('sess_previous changes nothing');

    const { previousSettings } = load({
      sess_driver: `${NAMESPACE}RedisHandler`,
      sess_save_path: 'tcp://127.0.0.1:1',
      sess_previous: { redis: 'redis://127.0.0.1:2' },
    });
    expect(previousSettings).to.include({ sess_driver: 'redis', sess_save_path: '' });
  });
});
