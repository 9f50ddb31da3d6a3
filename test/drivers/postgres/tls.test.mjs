import { readFileSync } from 'node:fs';
import { expect } from 'chai';
import { createTableSql } from '../../../dist/drivers/database/choose.js';
import { makeCertificates } from '../../support/certificates.mjs';
import { describeWith, server } from '../../support/machine.mjs';
import { queryOnce, startPostgres } from '../../support/postgres-servers.mjs';
import { createPgTable } from '../../support/postgres.mjs';
import { middleware, rejection, thrown, times } from '../../support/site.mjs';
import { uniqueName } from '../../support/stores.mjs';

describeWith(['postgres'], 'sslmode', () => {
  let secure, files;

  before(async () => {
    files = makeCertificates();
    const access = [
      'local all all trust',
      'hostssl all client 127.0.0.1/32 cert',
      'host all all 127.0.0.1/32 trust',
    ];
    secure = await startPostgres({ certificates: files, access });
    await queryOnce(
      secure.url,
      createTableSql({ database: secure.url, sess_table_name: 'ci_sessions' }),
    );
    await queryOnce(secure.url, 'CREATE ROLE client LOGIN SUPERUSER');
  });
  after(() => secure?.kill());

  /** 'TLS' or 'plain', as the server sees the connection, or else the error's message. */
  async function connect(query, { host = '127.0.0.1', user = 'postgres', ssl } = {}) {
    const name = uniqueName();
    const url = `postgres://${user}@${host}:${secure.port}/postgres?application_name=${name}&${query}`;
    const failure = await middleware({ sess_driver: 'database', database: { url, ssl } })
      .ready()
      .catch((error) => error);
    if (failure) return failure.message;
    const sql =
      'SELECT ssl FROM pg_stat_ssl JOIN pg_stat_activity USING (pid) WHERE application_name = $1';
    return (await queryOnce(secure.url, sql, [name]))[0].ssl ? 'TLS' : 'plain';
  }

  it('encrypts unless it is disable', async () => {
    for (const mode of ['allow', 'prefer', 'require', 'no-verify']) {
      expect(await connect(`sslmode=${mode}`), mode).to.equal('TLS');
    }
    expect([await connect('sslmode=disable'), await connect('')]).to.deep.equal(['plain', 'TLS']);
  });

  it('checks the authority when one is named, and the host only under verify-full', async () => {
    const host = 'localhost';
    for (const mode of ['require', 'verify-ca', 'verify-full']) {
      expect(await connect(`sslmode=${mode}&sslrootcert=${files.ca}`, { host })).to.equal('TLS');
      expect(await connect(`sslmode=${mode}&sslrootcert=${files.otherCa}`, { host })).to.include(
        'sslrootcert names its authority',
      );
    }
    expect(await connect(`sslmode=verify-ca&sslrootcert=${files.ca}`)).to.equal('TLS');
    expect(await connect(`sslmode=verify-full&sslrootcert=${files.ca}`)).to.include('ALTNAME');
    for (const query of ['sslmode=verify-full', 'sslmode=require&sslrootcert=system']) {
      expect(await connect(query, { host })).to.include('TLS with the database failed');
    }
  });

  it('is never weaker than an ssl option beside it', async () => {
    const ssl = { ca: readFileSync(files.ca) };
    expect(await connect('sslmode=require', { ssl, host: 'localhost' })).to.equal('TLS');
    expect(await connect('sslmode=require', { ssl })).to.include('ALTNAME');
    const lax = { ssl: { rejectUnauthorized: false } };
    expect(await connect('sslmode=verify-full', lax)).to.include('TLS with the database failed');
  });

  it("presents the client's certificate", async () => {
    const query = `sslmode=require&sslcert=${files.client.cert}&sslkey=${files.client.key}`;
    expect(await connect(query, { user: 'client' })).to.equal('TLS');
    expect(await connect('sslmode=require', { user: 'client' })).to.include('certificate');
  });

  it('goes without TLS, on a server that has none, only under prefer', async () => {
    const [{ url }, sess_table_name] = [await server('postgres'), await createPgTable(2)];
    const open = (mode) =>
      middleware({ sess_driver: 'database', sess_table_name, database: `${url}?sslmode=${mode}` });
    const sessions = open('prefer');
    await times(15, () => sessions.ready());
    expect((await rejection(open('require').ready())).message).to.include('the server offers none');
  });

  it('is refused at start-up when it cannot be followed', () => {
    for (const [query, message, ssl] of [
      ['sslmode=required', 'must be one of'],
      ['sslmode=verify-ca', 'needs sslrootcert'],
      [
        'sslmode=require&sslrootcert=nowhere.pem',
        'sslrootcert names in the database URL cannot be read',
      ],
      ['sslmode=require&ssl=0', 'both ssl and sslmode'],
      ['sslmode=require', 'both ssl and sslmode', false],
      ['sslmode=disable', 'both ssl and sslmode', true],
    ]) {
      const database = { url: `${secure.url}?${query}`, ssl };
      const error = thrown(() => middleware({ sess_driver: 'database', database }));
      expect(error)
        .to.include({ code: 'SESSION_CONFIG' })
        .and.property('message')
        .to.include(message);
    }
  });
});
