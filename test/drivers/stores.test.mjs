import { mock } from 'node:test';
import { expect } from 'chai';
import { Redis } from 'ioredis';
import { CookieDriver, DatabaseDriver } from 'koa-ci-session';
import mysql from 'mysql2';
import { clock } from '../support/clock.mjs';
import { server } from '../support/machine.mjs';
import { eventually } from '../support/servers.mjs';
import { onCleanUp, readBack, rejection, signInTo, startSite } from '../support/site.mjs';
import {
  CLUSTER,
  createTable,
  forEachDriver,
  MARIADB,
  MYISAM,
  REDIS,
  sql,
} from '../support/stores.mjs';

const tableOf = (site) => site.storage.settings.sess_table_name;

function addRows(site, count, lastActivity) {
  const rows = Array.from({ length: count }, (_, i) => [
    `${lastActivity}-${i}`,
    '',
    '',
    lastActivity,
    '',
  ]);
  return sql('INSERT INTO ?? VALUES ?', [tableOf(site), rows]);
}

forEachDriver('the table', [MARIADB, MYISAM], (open) => {
  it('holds the built-in items, and versioned JSON in ASCII', async () => {
    const site = await open();
    await site.sessions.ready();
    const browser = await site.signIn({ name: '张😀' });
    const { name, ...builtIns } = await browser.get();
    const user_data = `{"v":1,"created":${clock.now()},"items":{"name":"\\u5f20\\ud83d\\ude00"}}`;
    expect(name).to.equal('张😀');
    expect(await sql('SELECT * FROM ??', [tableOf(site)])).to.deep.equal([
      { ...builtIns, user_data },
    ]);
  });

  it('gives each of many reads in one turn its own session', async () => {
    const { sessions } = await open();
    const users = Array.from({ length: 70 }, (_, user) => user);
    const cookies = await Promise.all(users.map((user) => sessions.issue({ user })));
    const read = await Promise.all(
      [...cookies, cookies[0]].map((cookie) => sessions.read({ headers: { cookie } })),
    );
    expect(read.map((session) => session.userdata('user'))).to.deep.equal([...users, 0]);
  });

  it("is read while the app's timers are faked", async () => {
    const { sessions } = await open();
    const cookie = await sessions.issue({ user: 7 });
    mock.timers.enable({ apis: ['setImmediate'] });
    const session = await sessions.read({ headers: { cookie } }).finally(() => mock.timers.reset());
    expect(session.userdata('user')).to.equal(7);
  });

  it('may have a name that needs quoting, or a database before it', async () => {
    const name = await createTable({ name: `order by-${tableOf(await open())}` });
    const [{ db }] = await sql('SELECT DATABASE() AS db');
    const browser = await signInTo(open({ sess_table_name: name }));
    expect(
      await browser.get('user', { site: await open({ sess_table_name: `${db}.${name}` }) }),
    ).to.equal(7);
  });

  it('is named, with the fix, when it is missing or lacks a column', async () => {
    const other = await createTable();
    await sql('ALTER TABLE ?? DROP user_data', [other]);
    for (const [sess_table_name, cause] of [
      ['nowhere', 'does not exist'],
      [other, 'no column user_data'],
    ]) {
      const site = await open({ sess_table_name });
      const { code, message } = await rejection(site.sessions.ready());
      expect(code).to.equal('SESSION_TABLE');
      expect(message)
        .to.include(sess_table_name)
        .and.include(cause)
        .and.include('ci-session schema');
      expect((await site.browser().request()).status).to.equal(500);
    }
  });

  const narrow = {
    user_data: [{ data: 'tinytext' }, {}, 'x'.repeat(300)],
    ip_address: [{ ip: 'varchar(16)' }, { 'X-Forwarded-For': '2001:db8:1:2:3:4:5:6' }],
    user_agent: [{ agent: 'varchar(50)' }, { 'User-Agent': 'x'.repeat(51) }],
  };
  for (const [column, [table, headers, value = 1]] of Object.entries(narrow)) {
    it(`truncates nothing when ${column} is too narrow, and works once it is widened`, async () => {
      const site = await open({ sess_table_name: await createTable(table) });
      const early = await site.signIn();
      const browser = column === 'user_data' ? early : site.browser(undefined, headers);
      const write = (session) => session.set_userdata('a', value);
      expect((await browser.request(write)).status).to.equal(500);
      expect(site.errors[0]).to.include({ code: 'SESSION_TABLE' });
      expect(await early.get('user')).to.equal(7);

      const { message } = await rejection(site.sessions.ready());
      expect(message).to.include(`column ${column}`);
      await sql(/ALTER TABLE.*NOT NULL/.exec(message)[0]);
      await browser.visit(write);
      expect(await browser.get('a')).to.equal(value);
    });
  }

  it('leaves a row that it cannot read alone, and says so', async () => {
    const site = await open();
    for (const user_data of ['{"v":2}', 'a:0:{}', 'null', '{"v":1,"created":1}']) {
      const browser = await site.signIn();
      const id = await browser.get('session_id');
      await sql('UPDATE ?? SET ? WHERE session_id = ?', [tableOf(site), { user_data }, id]);
      expect(await browser.visit((s) => (s.set_userdata('a', 1), s.userdata('user')))).to.equal(
        false,
      );
      const [row] = await sql('SELECT * FROM ?? WHERE session_id = ?', [tableOf(site), id]);
      expect(row).to.include({ user_data });
      expect(site.errors.pop())
        .to.include({ code: 'SESSION_RECORD_UNREADABLE' })
        .and.property('message')
        .not.to.include(id);
    }
  });

  it('is rid of expired rows by gc(), in batches, and of no others', async () => {
    const site = await open();
    await addRows(site, 1300, clock.now() - 7201);
    await addRows(site, 3, clock.now() - 7200);
    expect(await site.sessions.gc()).to.equal(1300);
    expect(await site.storage.ids()).to.have.length(3);
  });

  it('is collected behind requests, at most once a minute', async () => {
    const runs = [];
    class Counting extends DatabaseDriver {
      static openStore(settings) {
        const store = super.openStore(settings);
        const collect = store.collect.bind(store);
        return Object.assign(store, {
          collect: (...args) => runs[runs.push(collect(...args)) - 1],
        });
      }
    }
    const site = await open({ sess_driver: Counting });
    const browser = await site.signIn();
    await runs[0];
    await addRows(site, 5, 1);
    clock.advance(59);
    await browser.visit();
    expect(runs).to.have.length(1);
    clock.advance(1);
    await browser.visit();
    expect(await runs[1]).to.equal(5);
  });

  it('reports a failed collection on the app, and fails no request', async () => {
    const site = await open();
    await addRows(site, 1, 1);
    const name = tableOf(site);
    await sql("CREATE TRIGGER ?? BEFORE DELETE ON ?? FOR EACH ROW SIGNAL SQLSTATE '45000'", [
      name,
      name,
    ]);
    expect(await readBack(site, 'user')).to.equal(7);
    await eventually(() => expect(site.codes()).to.deep.equal(['SESSION_STORE_UNAVAILABLE']));
  });
});

forEachDriver('the database setting', [MARIADB], (open) => {
  it("takes options, or the app's callback pool, which stays open", async () => {
    const { url } = await server('mariadb');
    const pool = mysql.createPool({ uri: url, rowsAsArray: true, typeCast: () => 'cast' });
    onCleanUp(() => pool.promise().end());
    const browser = await signInTo(open({ database: { url, connectionLimit: 2 } }));
    const site = await open({ database: pool });
    expect(await browser.get('user', { site })).to.equal(7);
    await site.sessions.close();
    expect((await pool.promise().query('SELECT 1'))[0]).to.deep.equal([['cast']]);
  });

  it('keeps the password out of errors', async () => {
    const url = Object.assign(new URL((await server('mariadb')).url), {
      password: 'hunter2-secret',
    });
    const allowing = '?allowPublicKeyRetrieval=true';
    const [{ version }] = await sql('SELECT VERSION() AS version');
    // MySQL 8 does not even look at the password until it may send its key.
    const needsKey = !/MariaDB|^5\./.test(version);
    for (const [query, cause] of [
      ['', needsKey ? allowing : 'ER_ACCESS_DENIED'],
      [allowing, 'ER_ACCESS_DENIED'],
    ]) {
      const error = await rejection((await open({ database: url.href + query })).sessions.ready());
      expect(error.message).to.include(cause);
      expect(JSON.stringify([error, error.stack, error.cause])).to.not.include('hunter2');
    }
  });

  it('serves a subclass with calls and fields of its own', async () => {
    for (const Base of [CookieDriver, DatabaseDriver]) {
      class MySession extends Base {
        calls = 0;
        constructor(...args) {
          super(...args);
          this.role = 'user';
        }
        isSignedIn() {
          this.calls++;
          return this.has_userdata(this.role);
        }
      }
      const browser = await signInTo(open({ sess_driver: MySession }));
      expect(await browser.visit((session) => [session.isSignedIn(), session.calls])).to.deep.equal(
        [true, 1],
      );
    }
  });
});

forEachDriver('Redis records', [REDIS, CLUSTER], (open) => {
  it('expire by TTL, counted from last_activity', async () => {
    const site = await open();
    const { client, keys } = site.storage;
    const browser = await site.signIn();
    const ttlAfter = async (seconds) => {
      clock.advance(seconds);
      await browser.visit((session) => session.set_userdata('n', seconds));
      return client.ttl((await keys())[0]);
    };
    expect(await ttlAfter(200)).to.be.within(6990, 7001);
    expect(await ttlAfter(101)).to.be.within(7190, 7201);
    expect(await site.sessions.gc()).to.equal(0);
  });

  it('are left alone when they cannot be read', async () => {
    const site = await open();
    const browser = await site.signIn();
    const [key] = await site.storage.keys();
    await site.storage.client.set(key, 'junk');
    expect(await browser.get('user')).to.equal(false);
    expect(site.codes()).to.deep.equal(['SESSION_RECORD_UNREADABLE']);
    expect(await site.storage.client.get(key)).to.equal('junk');
  });
});

forEachDriver('the redis setting', [REDIS], (open) => {
  it('takes a url among its options', async () => {
    const site = await open({ redis: { url: (await server('redis')).url, keyPrefix: 'a:' } });
    await site.signIn();
    expect(await site.storage.client.keys(`a:${tableOf(site)}:*`)).to.have.length(1);
  });

  it("takes options, or the app's own client with its keyPrefix, which stays open", async () => {
    const { port } = new URL((await server('redis')).url);
    const options = { host: '127.0.0.1', port: Number(port), keyPrefix: 'shop:' };
    const client = new Redis({ ...options, lazyConnect: true });
    onCleanUp(() => client.disconnect());
    const browser = await signInTo(open({ redis: options }));
    const site = await open({ redis: client });
    clock.advance(301);
    expect(await browser.get('user', { site })).to.equal(7);
    await site.sessions.close();
    expect(await client.keys(`shop:${tableOf(site)}:*`)).to.have.length(1);
  });
});

describe('the cookie driver', () => {
  it('has nothing to check, collect or close', async () => {
    const { sessions } = await startSite();
    const results = [await sessions.ready(), await sessions.gc(), await sessions.close()];
    expect(results).to.deep.equal([undefined, 0, undefined]);
  });
});
