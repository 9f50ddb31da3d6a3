import { expect } from 'chai';
import { describeWith, server } from '../support/machine.mjs';
import { KEY } from '../support/site.mjs';
import { createTable, sql } from '../support/stores.mjs';
import { check, expectFixes, expectPass, expectProblem, startPhpSite } from './php-site.mjs';

/** A PHP site, and a table with one expired row of another user that must survive the test. */
async function open(given, phpOnly = {}) {
  const sess_table_name = await createTable();
  await sql("INSERT INTO ?? VALUES ('bystander', '127.0.0.1', '', 1, '')", [sess_table_name]);
  const { url: database } = await server('mariadb');
  const settings = {
    encryption_key: KEY,
    sess_format: 'ci2.2',
    database,
    sess_table_name,
    ...given,
  };
  const url = await startPhpSite({ ...settings, ...phpOnly });
  async function expectNoTrace() {
    const rows = await sql('SELECT session_id FROM ??', [sess_table_name]);
    expect(rows).to.deep.equal([{ session_id: 'bystander' }]);
  }
  return { url, settings, expectNoTrace };
}

const SET_UPS = ['ci2.1', 'ci2.2']
  .flatMap((sess_format) =>
    [false, true].map((sess_use_database) => ({ sess_format, sess_use_database })),
  )
  .flatMap((rest) =>
    [false, true].map((sess_encrypt_cookie) => ({ ...rest, sess_encrypt_cookie })),
  );

for (const setUp of SET_UPS) {
  const { sess_format, sess_use_database, sess_encrypt_cookie } = setUp;
  const title = `${sess_format}, ${sess_use_database ? 'database' : 'cookie'}, ${sess_encrypt_cookie ? 'encrypted' : 'plain'}`;

  describeWith(['php', 'mariadb'], `ci-session check: ${title}`, () => {
    if (sess_format === 'ci2.1' && sess_encrypt_cookie && !sess_use_database) {
      it('says that the site needs a table', async () => {
        const site = await open(setUp);
        await expectProblem(site.url, site.settings, /only if PHP keeps its sessions in a table/);
      });
      return;
    }

    it('finds the format, the encryption and the driver', async () => {
      const site = await open(setUp);
      const wrong = {
        ...site.settings,
        sess_format: undefined,
        sess_use_database: !sess_use_database,
        sess_encrypt_cookie: !sess_encrypt_cookie,
      };
      await expectFixes(site.url, wrong, setUp);
      await site.expectNoTrace();
    });

    it('names a wrong key, and still removes its rows', async () => {
      const site = await open(setUp);
      const wrong = { ...site.settings, encryption_key: 'x'.repeat(32) };
      await expectProblem(site.url, wrong, /encryption_key does not open/);
      await site.expectNoTrace();
    });
  });
}

describeWith(['php', 'mariadb'], 'ci-session check: version 2', () => {
  for (const sess_use_database of [false, true]) {
    it(`finds what PHP ties a session to, in ${sess_use_database ? 'a table' : 'a cookie'}`, async () => {
      const php = { sess_match_ip: true, sess_match_useragent: false };
      const site = await open({ sess_use_database }, { ...php, address: '198.51.100.7' });
      await expectFixes(site.url, site.settings, php);
      await site.expectNoTrace();

      const other = await open({ sess_use_database });
      const fixes = { sess_match_ip: false, sess_match_useragent: true };
      await expectFixes(other.url, { ...other.settings, ...php }, fixes);
      await other.expectNoTrace();
    });
  }

  it('finds the table, the name without its prefix, and the lifetime', async () => {
    const site = await open({ sess_use_database: true }, { sess_expire_on_close: true });
    const { sess_table_name } = site.settings;
    const wrong = { ...site.settings, sess_table_name: await createTable(), cookie_prefix: 'x_' };
    await expectFixes(site.url, wrong, {
      sess_table_name,
      cookie_prefix: '',
      sess_expire_on_close: true,
    });
    await site.expectNoTrace();
  });

  it('asks for a missing key, and for the right one to come first', async () => {
    const { url, settings } = await open({});
    await expectProblem(
      url,
      { ...settings, encryption_key: undefined },
      /encryption_key is not set/,
    );
    const { output } = await check(url, { ...settings, encryption_key: ['x'.repeat(32), KEY] });
    expect(output).to.include('Move key 2 of encryption_key to the front');
    await expectPass(url, { ...settings, encryption_key: [KEY, 'x'.repeat(32)] });
  });

  it('asks for the database when PHP has one and the config has none', async () => {
    const { url, settings } = await open({}, { sess_use_database: true });
    const output = await expectProblem(
      url,
      { ...settings, database: undefined },
      /Set sess_use_database to true/,
    );
    expect(output).to.include("Could not reach 3 records of PHP's");
  });

  it("finds a clock that is on 'gmt'", async () => {
    const { url, settings } = await open({}, { clock_offset: 8 * 3600 });
    await expectProblem(url, settings, /480 minutes behind.* TZ /);
    const { fixes } = await check(url, settings, { env: { TZ: 'Asia/Shanghai' } });
    expect(fixes).to.deep.equal({ time_reference: 'gmt' });
  });
});
