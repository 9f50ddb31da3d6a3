import { expect } from 'chai';
import pg from 'pg';
import { describeWith, server } from '../../support/machine.mjs';
import { queryOnce } from '../../support/postgres-servers.mjs';
import { createPgTable, pgAppPool, pgConnection, pgSql } from '../../support/postgres.mjs';
import { eventually } from '../../support/servers.mjs';
import { sharedOn } from '../../support/shared-stores.mjs';
import { middleware, rejection, set, signInTo, startSite, times } from '../../support/site.mjs';
import { forEachDriver, POSTGRES } from '../../support/stores.mjs';

const [CI3, CI4] = [sharedOn('postgres', 3), sharedOn('postgres', 4)];

forEachDriver("the app's pg pool", [POSTGRES, CI3, CI4], (open) => {
  const STATE = `SELECT (SELECT json_object_agg(name, setting) FROM pg_settings)::text AS settings,
    (SELECT count(*) FROM pg_prepared_statements) AS statements,
    (SELECT count(*) FROM pg_locks WHERE locktype = 'advisory') AS locks, pg_backend_pid()`;

  it('stays open, and its connections keep their settings and hold nothing of ours', async () => {
    const pool = await pgAppPool({ max: 1, types: pg.types });
    const before = (await pool.query(STATE)).rows;
    const site = await open({ database: pool });
    const browser = await site.signIn();
    await browser.visit(set('a', 1));
    await browser.visit((session) => session.sess_destroy());
    await site.sessions.close();
    expect((await pool.query(STATE)).rows).to.deep.equal(before);
  });

  for (const [what, options] of Object.entries({
    'its own type parsers': {},
    'binary results': { binary: true },
    'serializable transactions': { options: '-c default_transaction_isolation=serializable' },
    'other ways to write bytes and dates': {
      options: '-c bytea_output=escape -c DateStyle=German -c standard_conforming_strings=off',
    },
  })) {
    it(`may have ${what}`, async () => {
      const site = await open({ database: await pgAppPool(options) });
      const browser = await site.signIn({ name: '张\\', n: 0 });
      await times(20, () => browser.visit((session) => session.update_userdata('n', (n) => n + 1)));
      expect(await browser.get()).to.include({ name: '张\\', n: 20 });
    });
  }

  it('fails a write on a connection that was left in a transaction', async () => {
    const pool = await pgAppPool({ max: 1 });
    const site = await open({ database: pool });
    const browser = await site.signIn();
    await site.sessions.gc();
    const slow = await browser.begin();
    await pool.query('BEGIN');
    expect((await slow.finish(set('a', 1))).status).to.equal(500);
    expect(site.errors[0].message).to.include('open transaction');
    await browser.visit(set('b', 2));
    expect(await browser.get('b', { site: await open() })).to.equal(2);
  });
});

describeWith(['postgres'], 'the database setting for PostgreSQL', () => {
  const open = async (database) =>
    startSite({ sess_driver: 'database', sess_table_name: await createPgTable(2), database });

  it('takes either scheme, a Unix socket, and options beside a url', async () => {
    const { url, socketUrl } = await server('postgres');
    for (const database of [url.replace('postgres:', 'postgresql:'), socketUrl, { url, max: 1 }]) {
      const browser = await signInTo(open(database));
      expect(await browser.get('user')).to.equal(7);
    }
  });

  it('gives connections that read by the index, though the table was empty at first', async () => {
    const { url } = await server('postgres');
    // A connection reports its scans in its own time, or when it closes.
    const query = (text) => queryOnce(url, text);
    const table = await createPgTable(2, { query });
    await query(`VACUUM ANALYZE ${table}`);
    const scans = async () =>
      (
        await pgSql('SELECT seq_scan, idx_scan FROM pg_stat_user_tables WHERE relname = $1', [
          table,
        ])
      )[0];
    const before = await scans();
    const sessions = middleware({ sess_driver: 'database', sess_table_name: table, database: url });
    const cookie = await sessions.issue({ user: 7 });
    for (let i = 0; i < 10; i++) await sessions.read({ headers: { cookie } });
    await sessions.close();
    await eventually(async () => expect(Number((await scans()).idx_scan)).to.be.at.least(10), 5);
    expect((await scans()).seq_scan).to.equal(before.seq_scan);
  });

  it('refuses a single client', async () => {
    expect((await rejection(open(await pgConnection()))).message).to.include('a Pool from pg');
  });

  it('keeps the password out of errors', async () => {
    const database = (await server('postgres')).url.replace('postgres@', 'nobody:hunter2@');
    const error = await rejection((await open(database)).sessions.ready());
    expect(error.message).to.include('28000');
    expect(JSON.stringify([error, error.stack, error.cause])).to.not.include('hunter2');
  });
});
