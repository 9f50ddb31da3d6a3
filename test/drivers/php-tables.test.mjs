// The kinds of MySQL table on which CodeIgniter works: its data column, its key and its time column.
import { execFileSync } from 'node:child_process';
import { expect } from 'chai';
import mysql from 'mysql2/promise';
import { startPhp as startPhp2 } from '../formats/ci2/php.mjs';
import { idOf, startPhp } from '../formats/ci3/php.mjs';
import { clock } from '../support/clock.mjs';
import { describeWith, server } from '../support/machine.mjs';
import { startMariaDb } from '../support/servers.mjs';
import { onCleanUp, rejection, set, signInTo, startSite, warnings } from '../support/site.mjs';
import { createTable, sql, uniqueName } from '../support/stores.mjs';
import { which } from '../support/tools.mjs';

const ID = 'a'.repeat(32);
const COOKIE = `ci_session=${ID}`;
const from = (address) => ({ headers: { 'X-Forwarded-For': address } });

/** Runs the SQL with which a message ends. */
async function follow(message) {
  const advice = /ALTER TABLE.*[^.]/.exec(message)[0];
  for (const statement of advice.split(';').filter(Boolean)) await sql(statement);
}

async function createPhpTable({ time = 'int unsigned', data = 'blob', key = 'id' }, query = sql) {
  const table = uniqueName();
  await query(`CREATE TABLE ${table} (id varchar(128) NOT NULL, ip_address varchar(45) NOT NULL,
    timestamp ${time} NOT NULL, data ${data} NOT NULL, ${key && `PRIMARY KEY (${key}),`} KEY (timestamp))`);
  onCleanUp(() => query(`DROP TABLE ${table}`));
  return table;
}

async function settingsFor(version, table, more) {
  return {
    ci_version: version,
    sess_format: `ci${version}`,
    sess_id_length: 32,
    sess_driver: 'database',
    sess_save_path: table,
    database: (await server('mariadb')).url,
    ...more,
  };
}

/** One connection, which is not strict, as CodeIgniter's is by default. */
async function connectAsPhp(url) {
  const connection = await mysql.createConnection({ uri: url, dateStrings: true });
  onCleanUp(() => connection.end());
  await connection.query("SET sql_mode = ''");
  return async (...args) => (await connection.query(...args))[0];
}

describeWith(['mariadb', 'php'], 'a text column that is shared with PHP', () => {
  async function both(column, phpCharset, named) {
    const table = await createPhpTable({ data: `text CHARACTER SET ${column}` });
    const settings = await settingsFor(3, table);
    const php = startPhp({ ...settings, char_set: phpCharset });
    const database = settings.database + (named ? `?charset=${named}` : '');
    const site = await startSite({ ...settings, database });
    return { site, php, browser: site.browser() };
  }

  for (const [column, named] of [['utf8mb4'], ['utf8mb4', 'utf8'], ['utf8mb3'], ['latin1']]) {
    it(`refuses an emoji in ${column} (charset ${named ?? 'not named'}), with a fix that keeps sessions`, async () => {
      const { site, php, browser } = await both(column, 'utf8', named);
      await php.page(browser, '$_SESSION["name"] = "Zoë"');
      expect((await browser.request(set('mood', '😀'))).status).to.equal(500);
      expect((await site.browser().request(set('mood', '😀'))).status).to.equal(500);
      expect(site.codes()).to.deep.equal(['SESSION_TABLE', 'SESSION_TABLE']);
      expect(await php.page(browser, 'return $_SESSION["name"]')).to.equal('Zoë');

      expect(site.errors[0].message).not.to.match(/ALTER.*utf8mb4/);
      await follow(site.errors[0].message);
      await browser.visit(set('mood', '😀'));
      expect(await php.page(browser, 'return $_SESSION')).to.include({ name: 'Zoë', mood: '😀' });
    });
  }

  for (const [column, charset] of [
    ['utf8mb4', 'utf8mb4'],
    ['latin1', 'latin1'],
    ['utf8mb3', 'latin1'],
  ]) {
    it(`takes an emoji in ${column} once PHP's charset is named as ${charset}`, async () => {
      const { site, php } = await both(column, charset, charset);
      const browser = await site.signIn({ mood: '😀' });
      expect(await php.page(browser, 'return $_SESSION["mood"]')).to.equal('😀');
    });
  }

  for (const [column, charset, named, hex] of [
    ['utf8mb4', 'utf8mb4', undefined, 'f09f988000'],
    ['utf8mb3', 'utf8', undefined, '00e5bca0'],
    ['latin1', 'latin1', 'latin1', 'ff0081f09f9880'],
    ['utf8mb4', 'latin1', 'latin1', 'ff0081f09f9880'],
  ]) {
    it(`writes back the bytes ${hex} that PHP stored in ${column} over ${charset}`, async () => {
      const { site, php, browser } = await both(column, charset, named);
      await php.page(browser, '$_SESSION = ["user" => 7, "bytes" => hex2bin($input)]', hex);
      await browser.visit((session) => session.unset_userdata('user'));
      await browser.visit((session) => session.sess_regenerate(true));
      const code = 'return [isset($_SESSION["user"]), bin2hex($_SESSION["bytes"])]';
      expect(await php.page(browser, code)).to.deep.equal([false, hex]);
      expect(site.errors).to.deep.equal([]);
    });
  }

  async function bothOnVersion2(table, phpCharset) {
    const { url } = await server('mariadb');
    const settings = { sess_format: 'ci2.2', sess_table_name: table, sess_match_useragent: false };
    const site = await startSite({ ...settings, sess_driver: 'database', database: url });
    const php = startPhp2({ ...settings, database: `${url}?charset=${phpCharset}` });
    return { site, php, browser: site.browser() };
  }

  for (const [data, charset, hex] of [
    ['text', 'utf8mb4', 'f09f9880'],
    ['blob', 'utf8', 'ff00f09f9880'],
  ]) {
    it(`writes back the bytes ${hex} that version 2 stored in a ${data}`, async () => {
      const { site, php, browser } = await bothOnVersion2(await createTable({ data }), charset);
      await php(browser, '$s["bytes"] = $s["flash:new:m"] = hex2bin($input)', hex);
      await browser.visit(set('a', 1));
      expect(await php(browser, 'return [$s["a"], bin2hex($s["bytes"])]')).to.deep.equal([1, hex]);
      expect(site.errors).to.deep.equal([]);
    });
  }

  it("gives a fix for version 2's latin1 column that keeps sessions", async () => {
    const table = await createTable({ charset: 'latin1' });
    const { site, php, browser } = await bothOnVersion2(table, 'utf8');
    await php(browser, '$s["name"] = "Zoë"');
    expect((await browser.request(set('city', '東京'))).status).to.equal(500);
    await follow(site.errors[0].message);
    await browser.visit(set('city', '東京'));
    expect(await php(browser, 'return $s["name"] . $s["city"]')).to.equal('Zoë東京');
  });
});

describeWith(['mariadb', 'php'], "the primary key of PHP's table", () => {
  const rowsOf = (table) => sql(`SELECT id, ip_address, CAST(data AS CHAR) data FROM ${table}`);

  for (const key of ['id', 'id, ip_address', '']) {
    for (const sess_match_ip of [false, true]) {
      it(`may be (${key}) with sess_match_ip ${sess_match_ip}`, async () => {
        const table = await createPhpTable({ key });
        const settings = await settingsFor(3, table, { sess_match_ip });
        const [site, php] = [await startSite(settings), startPhp(settings)];
        await site.sessions.ready();
        const browser = await site.signIn();
        await php.page(browser, '$_SESSION["php"] = $_SESSION["user"]');
        await browser.visit(set('koa', 1));

        const elsewhere = browser.copy();
        await elsewhere.visit(set('far', 1), from('10.0.0.2'));
        expect(idOf(elsewhere) === idOf(browser)).to.equal(!sess_match_ip);
        const items = await php.page(browser, 'return $_SESSION');
        expect(items).to.include({ php: 7, koa: 1 });
        expect('far' in items).to.equal(!sess_match_ip);
        expect(await rowsOf(table)).to.have.length(sess_match_ip ? 2 : 1);
        expect(site.errors).to.deep.equal([]);
      });
    }
  }

  for (const key of ['id, ip_address', '']) {
    for (const call of ['sess_destroy', 'sess_regenerate']) {
      it(`reads the row that PHP does among two under (${key}), and ${call}() leaves neither`, async () => {
        const table = await createPhpTable({ key });
        await sql(`INSERT INTO ${table} VALUES ?`, [
          [1, 2].map((n) => [ID, `10.0.0.${n}`, clock.now(), `user|i:${n};`]),
        ]);
        const settings = await settingsFor(3, table);
        const browser = (await startSite(settings)).browser(COOKIE);
        await browser.visit(set('a', 1));
        const items = await startPhp(settings).page(
          browser,
          '$s = $_SESSION; session_abort(); return $s',
        );
        expect(items).to.include({ user: 1, a: 1 });
        await browser.visit((session) => session[call](true));
        expect((await rowsOf(table)).map(({ id }) => id)).not.to.include(ID);
      });
    }

    it(`gets no second row under (${key}) when two addresses migrate one session`, async () => {
      const table = await createPhpTable({ key });
      const old = await signInTo(startSite({ ci_version: 3 }));
      const sess_previous = { sess_format: 'native', sess_driver: 'cookie' };
      const site = await startSite(await settingsFor(3, table, { sess_previous }));
      const visits = [1, 2, 3].map((n) => old.copy(site).get('user', from(`10.0.0.${n}`)));
      expect(await Promise.all(visits)).to.deep.equal([7, 7, 7]);
      expect(await rowsOf(table)).to.have.length(1);
    });
  }
});

describeWith(['mariadb'], "a timestamp column of the other version's type", () => {
  beforeEach(() => clock.restore());

  /** A table with one session, whose time is written as CodeIgniter writes it. */
  async function tableWithSession(version, time) {
    const table = await createPhpTable({ time });
    const query = await connectAsPhp((await server('mariadb')).url);
    const [id, now] = version === 4 ? [`ci_session:${ID}`, 'now()'] : [ID, clock.now()];
    await query(`INSERT INTO ${table} VALUES (?, '127.0.0.1', ${now}, 'user|i:7;')`, [id]);
    return table;
  }

  for (const [version, time] of [
    [4, 'int unsigned'],
    [4, 'int'],
    [3, 'timestamp'],
    [3, 'datetime'],
  ]) {
    it(`works for version ${version} on ${time}, and warns with a fix that keeps sessions`, async () => {
      const seen = warnings();
      const settings = await settingsFor(version, await tableWithSession(version, time));
      const site = await startSite(settings);
      await site.sessions.ready();
      expect(await site.sessions.gc()).to.equal(0);
      await site.browser(COOKIE).visit(set('a', 1));
      expect(await site.browser(COOKIE).get()).to.deep.equal({ user: 7, a: 1 });
      expect(seen()).to.deep.equal(['SESSION_TIMESTAMP_COLUMN']);

      await follow(seen('message')[0]);
      const restarted = await startSite(settings);
      expect(await restarted.browser(COOKIE).get('user')).to.equal(7);
      expect(seen()).to.have.length(1);
    });
  }

  it("keeps version 4's dates in a bigint, which both sides then collect on time", async () => {
    const table = await tableWithSession(4, 'bigint');
    const site = await startSite(await settingsFor(4, table));
    expect(await site.browser(COOKIE).get('user')).to.equal(7);
    await site.signIn();
    const byPhp = await sql(`DELETE FROM ${table} WHERE timestamp < now() - INTERVAL 60 second`);
    expect(byPhp.affectedRows).to.equal(0);
    expect(await site.sessions.gc()).to.equal(0);
    clock.advance(7300);
    expect(await site.sessions.gc()).to.equal(2);
  });

  for (const [actual, configured, time] of [
    [3, 4, 'int unsigned'],
    [4, 3, 'timestamp'],
  ]) {
    it(`names the format when the rows are those of version ${actual}`, async () => {
      const site = await startSite(
        await settingsFor(configured, await tableWithSession(actual, time)),
      );
      const { message } = await rejection(site.sessions.ready());
      expect(message).to.include(`goes with sess_format 'ci${actual}'`);
    });
  }
});

// These change the server's time zone, so they need a server of their own.
const describeOnOwnServer = process.env.TEST_DATABASE_URL ? () => {} : describeWith;

describeOnOwnServer(['mariadb'], "version 4's times on a server in Europe/Berlin", () => {
  /** 02:00 for the second time, on the night when the clocks go back. */
  const CLOCKS_GO_BACK = Date.UTC(2023, 9, 29, 1) / 1000;
  const CLOCKS_GO_FORWARD = Date.UTC(2023, 2, 26, 1) / 1000;
  let berlin;

  before(async () => {
    berlin = await startMariaDb();
    const zone = ['/usr/share/zoneinfo/Europe/Berlin', 'Europe/Berlin'];
    const tables = execFileSync(which('mariadb-tzinfo-to-sql'), zone, { encoding: 'utf8' });
    const { port } = new URL(berlin.url);
    const login = ['--no-defaults', '-h127.0.0.1', `-P${port}`, '-uroot', 'mysql'];
    const input = `${tables}\nSET GLOBAL time_zone = 'Europe/Berlin';`;
    execFileSync(which('mariadb'), login, { input });
  });
  after(() => berlin.kill());

  /** A site whose pool has one connection, so that the test can set the server's clock on it. */
  async function open(time, poolZone) {
    const php = await connectAsPhp(berlin.url);
    const table = await createPhpTable({ time }, php);
    const pool = mysql.createPool({ uri: berlin.url, connectionLimit: 1 });
    onCleanUp(() => pool.end());
    await pool.query('SET time_zone = ?', [poolZone]);
    const site = await startSite(
      await settingsFor(4, table, { database: pool, sess_expiration: 600 }),
    );
    const setServerClock = async (seconds) => {
      await php(`SET timestamp = ${seconds}`);
      await pool.query(`SET timestamp = ${seconds}`);
    };
    return { site, php, table, pool, setServerClock };
  }

  for (const time of ['timestamp', 'datetime']) {
    for (const poolZone of ['Europe/Berlin', '-08:00']) {
      for (const [when, start] of [
        ['in the repeated hour', CLOCKS_GO_BACK + 1200],
        ['as the clocks go back', CLOCKS_GO_BACK - 100],
        ['as the clocks go forward', CLOCKS_GO_FORWARD - 100],
      ]) {
        it(`keeps a ${time} session for its time ${when}, with a pool in ${poolZone}`, async () => {
          const { site, php, table, pool, setServerClock } = await open(time, poolZone);
          const setClocks = (seconds) => (clock.set(seconds), setServerClock(seconds));
          await setClocks(start);
          await php(`INSERT INTO ${table} VALUES ('ci_session:${ID}', '', now(), 'user|i:7;')`);
          const browser = await site.signIn();
          const stored = time === 'timestamp' ? 'UNIX_TIMESTAMP(timestamp)' : 'timestamp';
          expect(await php(`SELECT DISTINCT ${stored} FROM ${table}`)).to.have.length(1);

          await setClocks(start + 590);
          expect(await site.sessions.gc()).to.equal(0);
          expect(await browser.get('user')).to.equal(7);
          expect(await site.browser(COOKIE).get('user')).to.equal(7);
          // A datetime cannot tell the two passes of the repeated hour apart, for PHP either.
          const isAmbiguous = time === 'datetime' && start === CLOCKS_GO_BACK - 100;
          await setClocks(start + 590 + 601 + (isAmbiguous ? 3600 : 0));
          expect(await site.sessions.gc()).to.equal(2);
          const [[{ zone }]] = await pool.query('SELECT @@time_zone zone');
          expect(zone).to.equal(poolZone);
        });
      }
    }

    for (const difference of [-86_400, 86_400]) {
      it(`follows the server's clock for a ${time} when that is off by ${difference} s`, async () => {
        clock.restore();
        const { site, php, table, setServerClock } = await open(time, 'Europe/Berlin');
        const start = clock.now() + difference;
        await setServerClock(start);
        await php(`INSERT INTO ${table} VALUES ('ci_session:${ID}', '', now(), 'user|i:7;')`);
        await site.signIn();
        expect(await php(`SELECT 1 FROM ${table} WHERE timestamp = now()`)).to.have.length(2);
        expect(await site.sessions.gc()).to.equal(0);
        expect(await site.browser(COOKIE).get('user')).to.equal(7);
        await setServerClock(start + 4300);
        expect(await site.browser(COOKIE).get('user')).to.equal(null);
      });
    }
  }
});
