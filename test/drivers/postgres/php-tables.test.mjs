// CodeIgniter's own tables, rows and locks on PostgreSQL, as they were recorded.
import { expect } from 'chai';
import { idOf } from '../../formats/ci3/php.mjs';
import { clock } from '../../support/clock.mjs';
import { describeWith, server } from '../../support/machine.mjs';
import {
  createPgTable,
  insertPgRow,
  pgAppPool,
  pgConnection,
  pgSql,
} from '../../support/postgres.mjs';
import { eventually } from '../../support/servers.mjs';
import { sharedOn } from '../../support/shared-stores.mjs';
import { fixture, onCleanUp, readBack, set, startSite, times } from '../../support/site.mjs';
import { uniqueName } from '../../support/stores.mjs';

const RECORDED = fixture('recorded/postgresql');
const ID = 'abcdef0123456789abcdef0123456789';
const USER = '__ci_last_regenerate|i:1;user|i:7;';

async function open(version, { settings, ...tableOptions } = {}) {
  const storage = await sharedOn('postgres', version, tableOptions).prepare();
  const { sess_match_ip } = tableOptions;
  const site = await startSite({ ...storage.settings, sess_match_ip, ...settings });
  return Object.assign(site, { storage, table: storage.settings.sess_save_path });
}

describeWith(['postgres'], "CodeIgniter's rows on PostgreSQL", () => {
  for (const entry of RECORDED.filter(({ plain_base64 }) => plain_base64)) {
    const { codeigniter, name, sess_match_ip, ip, row, set_cookie } = entry;
    const version = Number(codeigniter[0]);
    const timestamp = version === 3 ? row.timestamp : new Date(entry.written_at * 1000);
    const headers = { 'X-Forwarded-For': ip };

    it(`open whole, and keep PHP's bytes: ${codeigniter}, ${name}, sess_match_ip ${sess_match_ip}`, async () => {
      const site = await open(version, { sess_match_ip });
      await insertPgRow(site.table, { ...row, timestamp });
      const browser = site.browser(set_cookie.split(';')[0], headers);
      const elsewhere = { headers: { 'X-Forwarded-For': '192.0.2.1', 'Sec-Fetch-Dest': 'image' } };
      expect(await browser.copy().get('user_id', elsewhere)).to.equal(sess_match_ip ? null : 7);
      const seen = await browser.visit(
        (s) => (s.set_userdata('a', 1), [s.user_id, s.flashdata(), s.tempdata()]),
      );
      expect(seen).to.deep.equal([7, { notice: 'Saved' }, { code: 'x' }]);
      const lastItem = /(code|blob)\|[^|]*$/.exec(atob(entry.plain_base64))[0];
      expect(await site.storage.data(idOf(browser))).to.include(`${lastItem}a|i:1;`);
    });

    if (name !== 'small') continue;
    it(`are what the same calls write: ${codeigniter}, sess_match_ip ${sess_match_ip}`, async () => {
      const site = await open(version, { sess_match_ip });
      const browser = site.browser(undefined, headers);
      await browser.visit((session) => {
        session.set_userdata('user_id', 7);
        session.set_flashdata('notice', 'Saved');
        session.set_tempdata('code', 'x', 60);
      });
      const id = row.id.replace(/\w{32}$/, idOf(browser));
      const stored = await pgSql(`SELECT id, ip_address, timestamp, data::text FROM ${site.table}`);
      expect(stored).to.deep.equal([{ ...row, id, timestamp }]);
    });
  }

  it('open whole in version 2, and are what the same calls write', async () => {
    const { row, set_cookie, encryption_key, ip } = RECORDED.find((entry) => entry.encryption_key);
    const table = await createPgTable(2);
    const database = (await server('postgres')).url;
    const site = await startSite({
      sess_use_database: true,
      sess_format: 'ci2.2',
      sess_table_name: table,
      database,
      encryption_key,
    });
    const headers = { 'User-Agent': row.user_agent, 'X-Forwarded-For': ip };
    await site.browser(undefined, headers).visit((session) => {
      session.set_userdata('user_id', 7);
      session.set_flashdata('notice', 'Saved');
      session.set_userdata('path', 'a\\b');
    });
    const [ours] = await pgSql(`TABLE ${table}`);
    expect(ours).to.deep.equal({ ...row, session_id: ours.session_id, last_activity: clock.now() });

    await insertPgRow(table, row);
    const browser = site.browser(set_cookie.split(';')[0], headers);
    const seen = await browser.visit((s) => [s.user_id, s.path, s.flashdata('notice')]);
    expect(seen).to.deep.equal([7, 'a\\b', 'Saved']);
  });
});

describeWith(['postgres'], "CodeIgniter's advisory locks", () => {
  for (const { codeigniter, sess_match_ip, id, pg_locks } of RECORDED.filter((e) => e.pg_locks)) {
    it(`hold up writers, with no connection, and no reader: ${codeigniter}, sess_match_ip ${sess_match_ip}`, async () => {
      const settings = { database: await pgAppPool({ max: 1 }), sess_lock_timeout: 1 };
      const site = await open(Number(codeigniter[0]), { sess_match_ip, settings });
      await site.storage.put(id, USER);
      await pgSql(`UPDATE ${site.table} SET ip_address = '203.0.113.7'`);
      const php = await pgConnection();
      const [{ classid, objid }] = pg_locks;
      const key = sess_match_ip ? `${classid | 0}, ${objid | 0}` : `${objid | 0}::bigint`;
      await php.query(`SELECT pg_advisory_lock(${key})`);

      const browser = site.browser(`ci_session=${id}`, { 'X-Forwarded-For': '203.0.113.7' });
      const writers = times(5, (i) => browser.request(set('a', i)));
      expect(await browser.get('user')).to.equal(7);
      expect(await readBack(site, 'user', { user: 8 })).to.equal(8);
      const logout = await browser.copy().request((session) => session.sess_destroy());
      expect([logout, ...(await writers)].map(({ status }) => status)).to.deep.equal(
        Array(6).fill(503),
      );
      expect(await site.storage.data(id)).to.equal(USER);

      await php.query(`SELECT pg_advisory_unlock(${key})`);
      await browser.visit(set('a', 1));
      expect(await site.storage.data(id)).to.equal(`${USER}a|i:1;`);
    });
  }

  it('are named after an address as the request spells it, though inet has another spelling', async () => {
    const address = '2001:0DB8:0:0::7';
    const site = await open(4, { sess_match_ip: true, settings: { sess_lock_timeout: 0.3 } });
    const browser = site.browser(undefined, { 'X-Forwarded-For': address });
    await browser.visit(set('user', 7));
    await browser.visit(set('a', 1));
    const php = await pgConnection();
    await php.query('SELECT pg_advisory_lock(hashtext($1), hashtext($2))', [
      idOf(browser),
      address,
    ]);
    expect((await browser.request(set('a', 2))).status).to.equal(503);
    expect(await browser.get()).to.include({ user: 7, a: 1 });
  });

  it('lose no change that is committed after our statement has begun', async () => {
    const site = await open(4);
    await site.storage.put(ID, USER);
    const browser = site.browser(`ci_session=${ID}`);
    const php = await pgConnection();
    await php.query(`BEGIN; UPDATE ${site.table} SET data = data || 'b|i:2;'`);
    const writing = browser.visit(set('a', 1));
    await eventually(async () =>
      expect(await pgSql('SELECT 1 FROM pg_locks WHERE NOT granted')).to.have.length(1),
    );
    await php.query('COMMIT');
    await writing;
    expect(await browser.get()).to.include({ user: 7, a: 1, b: 2 });
  });
});

describeWith(['postgres'], "a table of PHP's with no primary key", () => {
  it('loses no write to a second row, and keeps none under an old ID', async () => {
    const site = await open(3, { edit: (sql) => sql.replace(/;ALTER.*/, '') });
    for (const extra of ['', 'old|i:1;']) {
      await insertPgRow(site.table, {
        id: ID,
        ip_address: '',
        timestamp: clock.now(),
        data: btoa(USER + extra),
      });
    }
    const browser = site.browser(`ci_session=${ID}`);
    await browser.visit(set('a', 1));
    expect(await browser.get()).to.include({ user: 7, a: 1 });
    await browser.visit((session) => session.sess_regenerate(true));
    expect(await site.storage.ids()).to.deep.equal([idOf(browser)]);
  });
});

describeWith(['postgres'], "version 4's times", () => {
  /** The URL for a user whose connections have this time zone, and a now() that is so far off. */
  async function userWith(zone, offset) {
    const name = uniqueName();
    await pgSql(`CREATE ROLE ${name} LOGIN SUPERUSER; CREATE SCHEMA ${name};
      CREATE FUNCTION ${name}.now() RETURNS timestamptz STABLE LANGUAGE sql
        AS $$ SELECT pg_catalog.now() + interval '${offset}' $$;
      ALTER ROLE ${name} SET search_path = ${name}, pg_catalog, public;
      ALTER ROLE ${name} SET TimeZone = '${zone}'`);
    onCleanUp(() => pgSql(`DROP SCHEMA ${name} CASCADE; DROP ROLE ${name}`));
    return (await server('postgres')).url.replace('postgres@', `${name}@`);
  }

  for (const type of ['timestamptz', 'timestamp']) {
    for (const [zone, offset] of [
      ['Pacific/Kiritimati', '0'],
      ['America/Phoenix', '5 hours'],
      ['UTC', '-5 hours'],
    ]) {
      it(`follow the server in a ${type} column, in ${zone} with a clock that is off by ${offset}`, async () => {
        clock.restore();
        const url = await userWith(zone, offset);
        const database = await pgAppPool({ connectionString: url });
        database.on('connect', (client) => client.query("SET TimeZone = 'Asia/Kathmandu'"));
        const edit = (sql) => sql.replace('timestamptz', type);
        const site = await open(4, { edit, settings: { database } });
        const php = await pgConnection(url);
        const browsers = [await site.signIn(), await site.signIn()];
        await site.sessions.gc();
        const ages = await php.query(
          `SELECT extract(epoch FROM now() - timestamp) AS age FROM ${site.table}`,
        );
        for (const { age } of ages.rows) expect(Number(age)).to.be.within(-2, 30);

        for (const [i, age] of [7100, 7300].entries()) {
          const sql = `UPDATE ${site.table} SET timestamp = now() - interval '${age} s' WHERE id = $1`;
          await php.query(sql, [`ci_session:${idOf(browsers[i])}`]);
        }
        const read = async ({ cookie }) =>
          (await site.sessions.read({ headers: { cookie }, socket: {} }))?.userdata('user');
        expect([await read(browsers[0]), (await read(browsers[1])) ?? null]).to.deep.equal([
          7,
          null,
        ]);
        expect(await site.sessions.gc()).to.equal(1);
        expect(await site.storage.ids()).to.deep.equal([idOf(browsers[0])]);
      });
    }
  }
});
