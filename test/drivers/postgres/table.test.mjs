import { expect } from 'chai';
import { createTableSql } from '../../../dist/drivers/database/choose.js';
import { clock } from '../../support/clock.mjs';
import { server } from '../../support/machine.mjs';
import {
  createPgTable,
  pgAppPool,
  pgConnection,
  pgSql,
  postgres,
} from '../../support/postgres.mjs';
import { eventually } from '../../support/servers.mjs';
import { sharedOn } from '../../support/shared-stores.mjs';
import {
  onCleanUp,
  readBack,
  rejection,
  set,
  signInTo,
  thrown,
  times,
  warnings,
} from '../../support/site.mjs';
import {
  forEachDriver,
  PG_APP_POOL,
  PGBOUNCER,
  POSTGRES,
  uniqueName,
} from '../../support/stores.mjs';

const [CI3, CI4] = [sharedOn('postgres', 3), sharedOn('postgres', 4)];
const CI2 = postgres('ci2.2 on PostgreSQL', { settings: { sess_format: 'ci2.2' } });

const tableOf = ({ storage: { settings } }) => settings.sess_save_path ?? settings.sess_table_name;

/** Runs the SQL with which the error from ready() ends, and gives the error. */
async function followAdvice(site) {
  const error = await rejection(site.sessions.ready());
  await pgSql(/run: (.*;)$/i.exec(error.message)[1]);
  return error;
}

function addRows(site, count, lastActivity) {
  const rows = `SELECT $2 || '-' || n, '', '', $2::bigint, '' FROM generate_series(1, $1) n`;
  return pgSql(`INSERT INTO ${tableOf(site)} ${rows}`, [count, lastActivity]);
}

forEachDriver('any text', [POSTGRES, PGBOUNCER, PG_APP_POOL, CI3, CI4], (open, { store }) => {
  const TEXTS = ['a\0b', "'); DROP TABLE x; --", '$1 \\000 \\\\ \\x00 {"a",NULL}', '张😀', 'end  '];

  it('is stored whole, as a key and as a value', async () => {
    // PHP's formats have no way to write a lone surrogate, and say so on every store.
    const texts = store ? TEXTS : [...TEXTS, '\ud800', 'a\udfffb'];
    const site = await open();
    const items = Object.fromEntries(texts.map((text) => [text, text]));
    const browser = await site.signIn(items);
    await browser.visit(set('list', texts));
    expect(await browser.get()).to.deep.include({ ...items, list: texts });
  });

  it('is taken as a user agent', async () => {
    const site = await open();
    for (const agent of [...TEXTS, '\ud800', '\xff\xfe', 'é'.repeat(300)]) {
      const cookie = await site.sessions.issue({ user: 7 }, { user_agent: agent });
      const session = await site.sessions.read({ headers: { 'user-agent': agent, cookie } });
      expect(session.userdata('user'), agent).to.equal(7);
    }
  });
});

forEachDriver("version 2's text column", [CI2], (open) => {
  it('holds emoji as PHP sends them, and a NUL is refused as the item is set', async () => {
    const site = await open();
    const browser = await site.signIn({ name: '张😀' });
    const error = await browser.visit((session) => thrown(() => session.set_userdata('a', 'x\0')));
    expect(error.message).to.match(/"a".*cannot hold a NUL/);
    expect((await pgSql(`SELECT * FROM ${tableOf(site)}`))[0].user_data).to.include('s:7:"张😀"');
    expect(await browser.get('name')).to.equal('张😀');
  });

  it("serves a visitor whose agent is not text in the database's encoding", async () => {
    const browser = (await open()).browser(undefined, { 'User-Agent': 'caf\xe9' });
    await browser.visit(set('user', 7));
    expect(await browser.get('user')).to.equal(7);
  });

  it("has PHP's bytes in a LATIN1 database, and refuses them whole in a UTF8 one", async () => {
    const name = uniqueName();
    await pgSql(`CREATE DATABASE ${name} ENCODING 'LATIN1' TEMPLATE template0`);
    onCleanUp(() => pgSql(`DROP DATABASE ${name} WITH (FORCE)`));
    const database = (await server('postgres')).url.replace(/postgres$/, name);
    const admin = await pgConnection(database);
    await admin.query(createTableSql({ database, sess_table_name: 'ci_sessions' }));
    const site = await open({ database, sess_table_name: 'ci_sessions', charset: 'ISO-8859-1' });
    expect(await readBack(site, 'name', { name: 'é' })).to.equal('é');
    expect((await admin.query('TABLE ci_sessions')).rows[0].user_data).to.include('s:1:"é"');

    const browser = await signInTo(open({ charset: 'ISO-8859-1' }));
    expect((await rejection(browser.visit(set('name', 'é')))).message).to.include('encoding');
    expect(await browser.get())
      .to.include({ user: 7 })
      .and.not.have.property('name');
  });
});

forEachDriver('the table on PostgreSQL', [POSTGRES], (open) => {
  it('holds the built-in items, and versioned JSON in ASCII', async () => {
    const site = await open();
    const browser = await site.signIn({ name: '张' });
    const { name, ...builtIns } = await browser.get();
    const user_data = `{"v":1,"created":${clock.now()},"items":{"name":"\\u5f20"}}`;
    expect(name).to.equal('张');
    expect(await pgSql(`TABLE ${tableOf(site)}`)).to.deep.equal([{ ...builtIns, user_data }]);
  });

  it('gives each of many new sessions its own row, and fails only the one that is refused', async () => {
    const site = await open();
    await pgSql(`ALTER TABLE ${tableOf(site)} ADD CHECK (user_data NOT LIKE '%"user":3}%')`);
    const cookies = await times(70, (user) => site.sessions.issue({ user }).catch(() => ''));
    const read = await times(70, (i) => site.sessions.read({ headers: { cookie: cookies[i] } }));
    expect(read.map((session) => session?.userdata('user') ?? false)).to.deep.equal(
      await times(70, (i) => i !== 3 && i),
    );
  });

  it('gets no row whose time is up', async () => {
    const pool = await pgAppPool({ max: 1 });
    const site = await open({ database: pool, sess_store_timeout: 0.5 });
    await site.sessions.ready();
    const taken = await pool.connect();
    await times(3, (user) => rejection(site.sessions.issue({ user })));
    taken.release();
    await site.sessions.issue({ user: 7 });
    expect(await site.storage.ids()).to.have.length(1);
  });

  for (const [column, headers, value = 1] of [
    ['user_data', {}, 'x'.repeat(300)],
    ['ip_address', { 'X-Forwarded-For': '2001:db8:1111:2222:3333:4444:5555:6666' }],
    ['user_agent', { 'User-Agent': 'x'.repeat(110) }],
  ]) {
    it(`truncates nothing when ${column} is too narrow, and works once it is widened`, async () => {
      const site = await open();
      const width = column === 'ip_address' ? 16 : 100;
      await pgSql(`ALTER TABLE ${tableOf(site)} ALTER ${column} TYPE varchar(${width})`);
      const early = await site.signIn();
      const browser = column === 'user_data' ? early : site.browser(undefined, headers);
      expect(await rejection(browser.visit(set('a', value)))).to.include({ code: 'SESSION_TABLE' });
      expect(await early.get('user')).to.equal(7);
      expect((await followAdvice(site)).message).to.include(`column ${column} holds ${width}`);
      await browser.visit(set('a', value));
      expect(await browser.get('a')).to.equal(value);
    });
  }

  it('is told to get a unique key', async () => {
    const edit = (sql) => sql.replace('PRIMARY KEY', '');
    const site = await open({ sess_table_name: await createPgTable(2, { edit }) });
    expect(await followAdvice(site)).to.include({ code: 'SESSION_TABLE' });
    expect(await readBack(site, 'user')).to.equal(7);
  });

  it('is rid of expired rows by gc(), in batches, and of no others', async () => {
    const site = await open();
    await addRows(site, 1300, clock.now() - 7201);
    await addRows(site, 3, clock.now() - 7200);
    expect(await site.sessions.gc()).to.equal(1300);
    expect(await site.storage.ids()).to.have.length(3);
  });

  it('keeps a row that is renewed during gc(), and does not wait for it', async () => {
    const site = await open();
    await addRows(site, 3, 1);
    const writer = await pgConnection();
    await writer.query(
      `BEGIN; UPDATE ${tableOf(site)} SET last_activity = ${clock.now()} WHERE session_id = '1-2'`,
    );
    expect(await site.sessions.gc()).to.equal(2);
    await writer.query('COMMIT');
    expect(await site.sessions.gc()).to.equal(0);
    expect(await site.storage.ids()).to.deep.equal(['1-2']);
  });
});

forEachDriver('ready() on PostgreSQL', [POSTGRES, CI3, CI4], (open, { version = 2 }) => {
  const at = (table) => ({ sess_save_path: table });

  async function createSchema(name = uniqueName()) {
    await pgSql(`CREATE SCHEMA "${name}"`);
    onCleanUp(() => pgSql(`DROP SCHEMA "${name}" CASCADE`));
    return name;
  }

  it("passes the schema's table, which may need quoting, has a schema and outlasts 2038", async () => {
    clock.set(2 ** 32);
    const site = await open(at(`${await createSchema(`My ${uniqueName()}`)}.order by-$1`));
    const { code, message } = await rejection(site.sessions.ready());
    expect(code).to.equal('SESSION_TABLE');
    expect(message).to.match(/"order by-\$1" does not exist.*ci-session schema/);
    expect((await site.browser().request(set('a', 1))).status).to.equal(500);

    const table = /"(My .*)"\."(.*?)"/.exec(message).slice(1).join('.');
    const settings = { ...site.storage.settings, ...at(table), sharesPhpSessions: version > 2 };
    await pgSql(createTableSql(settings).repeat(2));
    await site.sessions.ready();
    expect(await readBack(site, 'user')).to.equal(7);
  });

  it("names a missing column, and another version's table", async () => {
    const site = await open();
    await pgSql(`ALTER TABLE ${tableOf(site)} DROP ip_address`);
    expect((await rejection(site.sessions.ready())).message).to.include('no column ip_address');
    const other = await open(at(await createPgTable(version === 2 ? 3 : 2)));
    expect((await rejection(other.sessions.ready())).message).to.include('is that of CodeIgniter');
  });

  it('names columns of a wrong type, with SQL that keeps every session', async () => {
    const site = await open();
    const browser = await site.signIn({ user: 7, text: 'é\\'.repeat(100) });
    const changes = {
      2: "ALTER ip_address DROP DEFAULT, ALTER ip_address TYPE inet USING ip_address::inet, ALTER user_data TYPE bytea USING convert_to(user_data, 'UTF8')",
      3: "ALTER timestamp DROP DEFAULT, ALTER timestamp TYPE timestamptz USING to_timestamp(timestamp), ALTER data DROP DEFAULT, ALTER data TYPE bytea USING decode(data, 'base64')",
      4: "ALTER timestamp DROP DEFAULT, ALTER timestamp TYPE bigint USING extract(epoch FROM timestamp), ALTER data DROP DEFAULT, ALTER data TYPE text USING encode(data, 'base64')",
    };
    await pgSql(`ALTER TABLE ${tableOf(site)} ${changes[version]}`);
    const later = await open();
    expect((await browser.request(set('a', 1), { site: later })).status).to.equal(500);
    expect((await followAdvice(later)).message).to.match(/data is \w+ and must be/);
    await browser.visit(set('a', 1), { site: later });
    expect(await browser.get()).to.include({ user: 7, text: 'é\\'.repeat(100), a: 1 });
  });

  it('names each missing right, with the GRANT', async () => {
    const user = uniqueName();
    await pgSql(`CREATE ROLE ${user} LOGIN`);
    onCleanUp(() => pgSql(`DROP ROLE ${user}`));
    const [schema, table] = [await createSchema(), await createPgTable(version)];
    await pgSql(
      `ALTER TABLE ${table} SET SCHEMA ${schema}; GRANT SELECT, UPDATE ON ${schema}.${table} TO ${user}`,
    );
    const database = (await server('postgres')).url.replace('postgres@', `${user}@`);
    const site = await open({ database, ...at(`${schema}.${table}`) });
    expect((await followAdvice(site)).message).to.include('GRANT USAGE ON SCHEMA');
    const error = await followAdvice(site);
    expect([error.code, /GRANT (.*) ON/.exec(error.message)[1]]).to.deep.equal([
      'SESSION_CONFIG',
      'INSERT, DELETE',
    ]);
    await site.sessions.ready();
    const browser = await site.signIn();
    await browser.visit((session) => session.sess_destroy());
    expect(site.errors).to.deep.equal([]);
  });

  /** A site whose user has every right on a table with row-level security and these policies. */
  async function openWithPolicies(policies) {
    const user = uniqueName();
    await pgSql(`CREATE ROLE ${user} LOGIN`);
    onCleanUp(() => pgSql(`DROP ROLE ${user}`));
    const table = await createPgTable(version);
    const created = policies.map((policy, i) => `CREATE POLICY p${i} ON ${table} ${policy};`);
    await pgSql(`GRANT ALL ON ${table} TO ${user}; ALTER TABLE ${table} ENABLE ROW LEVEL SECURITY;
      ${created.join('')}`);
    const database = (await server('postgres')).url.replace('postgres@', `${user}@`);
    return open({ database, ...at(table) });
  }

  for (const [blocked, ...policies] of [
    ['SELECT, INSERT, UPDATE, DELETE'],
    ['UPDATE, DELETE', 'FOR SELECT USING (true)', 'FOR INSERT WITH CHECK (true)'],
    ['SELECT, INSERT, UPDATE, DELETE', 'TO postgres USING (true)'],
    ['SELECT, INSERT, UPDATE, DELETE', 'AS RESTRICTIVE USING (true)'],
    ['INSERT, UPDATE', 'USING (true) WITH CHECK (false)'],
    ['SELECT, UPDATE, DELETE', 'WITH CHECK (true)'],
    ['DELETE', 'USING (true)', 'AS RESTRICTIVE FOR DELETE USING (false)'],
  ]) {
    it(`names row-level security that blocks ${blocked}: ${policies.join(', ')}`, async () => {
      const site = await openWithPolicies(policies);
      const { code, message } = await followAdvice(site);
      expect(code).to.equal('SESSION_CONFIG');
      expect(message).to.match(new RegExp(`row-level security .* from ${blocked}\\.`));
      await site.sessions.ready();
      const browser = await site.signIn();
      await browser.visit((session) => session.sess_destroy());
      expect(site.errors).to.deep.equal([]);
    });
  }

  it('passes policies that allow everything, and warns of one with a condition', async () => {
    const seen = warnings();
    const permissive = await openWithPolicies(['USING (true)', 'USING (ip_address IS NULL)']);
    await permissive.sessions.ready();
    const exempt = await open();
    await pgSql(`ALTER TABLE ${tableOf(exempt)} ENABLE ROW LEVEL SECURITY`);
    await exempt.sessions.ready();
    expect(seen()).to.not.include('SESSION_ROW_SECURITY');
    const conditional = await openWithPolicies(['USING (ip_address IS NOT NULL)']);
    await conditional.sessions.ready();
    await eventually(() => expect(seen()).to.include('SESSION_ROW_SECURITY'));
  });
});
