// Each form of URL is tried on real servers, by the driver and by psql.
import { execFileSync, spawnSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { dirname } from 'node:path';
import { expect } from 'chai';
import pg from 'pg';
import { createTableSql } from '../../../dist/drivers/database/choose.js';
import { makeCertificates, revokeServer } from '../../support/certificates.mjs';
import { describeWith } from '../../support/machine.mjs';
import { queryOnce, startPostgres } from '../../support/postgres-servers.mjs';
import { eventually } from '../../support/servers.mjs';
import { middleware, onCleanUp, thrown, times, warnings } from '../../support/site.mjs';
import { uniqueName } from '../../support/stores.mjs';
import { postgresProgram } from '../../support/tools.mjs';

/** The user's name chooses what the server demands. */
const ACCESS = [
  'local all all trust',
  'hostssl all demanded 127.0.0.1/32 scram-sha-256',
  'hostnossl all barred 127.0.0.1/32 scram-sha-256',
  'host all optional 127.0.0.1/32 scram-sha-256',
  'host all cleartext 127.0.0.1/32 password',
  'host all hashed 127.0.0.1/32 md5',
  'host all trusted 127.0.0.1/32 trust',
  'hostssl all client 127.0.0.1/32 cert',
];
const USERS = ['demanded', 'barred', 'optional', 'cleartext', 'trusted', 'client'];
const [TLS, PLAIN, NO] = ['TLS', 'plain', 'refused'];
const STRICTNESS = [PLAIN, TLS, NO];

/** Settings in capitals are variables of the environment. */
const PLACES = ['off', 'optional', 'demanded', 'barred', 'socket'];
const FORMS = [
  ['', PLAIN, TLS, TLS, PLAIN, PLAIN],
  ['sslmode=disable', PLAIN, PLAIN, NO, PLAIN, PLAIN],
  ['sslmode=allow', PLAIN, TLS, TLS, PLAIN, PLAIN],
  ['sslmode=prefer', PLAIN, TLS, TLS, PLAIN, PLAIN],
  ['sslmode=require', NO, TLS, TLS, NO, PLAIN],
  ['requiressl=1', NO, TLS, TLS, NO, PLAIN],
  ['sslmode=require&sslrootcert=$ca', NO, TLS, TLS, NO, PLAIN],
  ['sslmode=require&sslrootcert=$otherCa', NO, NO, NO, NO, PLAIN],
  ['sslmode=verify-ca&sslrootcert=$ca', NO, TLS, TLS, NO, PLAIN],
  ['sslmode=verify-full&sslrootcert=$ca', NO, TLS, TLS, NO, PLAIN],
  ['sslmode=verify-full', NO, NO, NO, NO, PLAIN],
  ['sslmode=verify-ca&sslrootcert=$ca&sslcrl=$crl', NO, NO, NO, NO, PLAIN],
  ['sslrootcert=$ca', NO, TLS, TLS, NO, PLAIN],
  ['sslrootcert=$otherCa', NO, NO, NO, NO, PLAIN],
  ['sslmode=require&channel_binding=require', NO, TLS, TLS, NO, NO],
  ['channel_binding=require', NO, TLS, TLS, NO, NO],
  ['channel_binding=prefer&gssencmode=prefer&sslcompression=0', PLAIN, TLS, TLS, PLAIN, PLAIN],
  ['sslmode=require&ssl_min_protocol_version=TLSv1.2', NO, TLS, TLS, NO, PLAIN],
  ['sslmode=require&ssl_min_protocol_version=tlsv1.3', NO, NO, NO, NO, PLAIN],
  ['PGSSLMODE=disable', PLAIN, PLAIN, NO, PLAIN, PLAIN],
  ['PGSSLMODE=disable&sslmode=require', NO, TLS, TLS, NO, PLAIN],
  ['PGSSLMODE=require', NO, NO, NO, NO, PLAIN],
  ['PGREQUIRESSL=1', NO, TLS, TLS, NO, PLAIN],
  ['PGSSLMODE=verify-full&PGSSLROOTCERT=$ca', NO, TLS, TLS, NO, PLAIN],
  ['PGSSLROOTCERT=$otherCa&sslmode=require', NO, NO, NO, NO, PLAIN],
  ['PGSSLROOTCERT=$otherCa&sslmode=require&sslrootcert=$ca', NO, TLS, TLS, NO, PLAIN],
  ['PGSSLROOTCERT=$otherCa', PLAIN, NO, NO, NO, PLAIN],
];

describeWith(['postgres'], 'a PostgreSQL URL', () => {
  let files, secure, plain;

  async function start(options) {
    const server = await startPostgres({ access: ACCESS, ...options });
    const roles = USERS.map((user) => `CREATE ROLE ${user} LOGIN SUPERUSER PASSWORD 'secret';`);
    await queryOnce(
      server.socketUrl,
      `${createTableSql({ database: server.url, sess_table_name: 'ci_sessions' })} ${roles.join('')}
      SET password_encryption = md5; CREATE ROLE hashed LOGIN SUPERUSER PASSWORD 'secret'`,
    );
    return server;
  }

  before(async () => {
    const made = makeCertificates();
    const pfx = `${made.client.cert}.p12`;
    const pair = ['-in', made.client.cert, '-inkey', made.client.key];
    execFileSync('openssl', ['pkcs12', '-export', ...pair, '-out', pfx, '-passout', 'pass:word']);
    files = { ...made, ...made.client, pfx, crl: revokeServer(made) };
    const config = { ssl_max_protocol_version: 'TLSv1.2' };
    secure = await start({ certificates: made, config });
    plain = await start({ certificates: made, config: { ssl: 'off' } });
  });
  after(() => Promise.all([secure?.kill(), plain?.kill()]));

  function resolve(form, place) {
    const server = place === 'off' ? plain : secure;
    const settings = form.replace(/\$(\w+)/g, (_, name) => files[name]).split('&');
    const query = settings.filter((setting) => /^[a-z]/.test(setting)).join('&');
    const variables = settings.filter((setting) => setting.startsWith('PG'));
    const user = place === 'off' ? 'optional' : place;
    const url =
      place === 'socket'
        ? `${server.socketUrl}&${query}`
        : `postgres://${user}:secret@localhost:${server.port}/postgres?${query}`;
    return { server, url, env: Object.fromEntries(variables.map((pair) => pair.split('='))) };
  }

  function open(database, env = {}) {
    Object.assign(process.env, env);
    try {
      return middleware({ sess_driver: 'database', database });
    } finally {
      for (const name of Object.keys(env)) delete process.env[name];
    }
  }

  /** The server's view of the connections that have this application_name. */
  function connectionsOf(server, name) {
    const sql =
      'SELECT ssl, usename, datname FROM pg_stat_ssl JOIN pg_stat_activity USING (pid) WHERE application_name = $1';
    return queryOnce(server.socketUrl, sql, [name]);
  }

  /** How the driver connects, or the message with which it refuses. */
  async function connect(form, place, options) {
    const { server, url, env } = resolve(form, place);
    const application_name = uniqueName();
    const sessions = open({ url, application_name, ...options }, env);
    const failure = await sessions.ready().catch((error) => error);
    const [connection] = failure ? [] : await connectionsOf(server, application_name);
    await sessions.close();
    return failure?.message ?? (connection.ssl ? TLS : PLAIN);
  }

  const outcomeOf = (result) => (STRICTNESS.includes(result) ? result : NO);

  function psql(form, place) {
    const { url, env } = resolve(form, place);
    const sql = 'SELECT ssl FROM pg_stat_ssl WHERE pid = pg_backend_pid()';
    const { stdout } = spawnSync(postgresProgram('psql'), ['-XwAtc', sql, url.replace(/&$/, '')], {
      env: { HOME: dirname(files.ca), ...env },
      encoding: 'utf8',
    });
    return { t: TLS, f: PLAIN }[stdout.trim()] ?? NO;
  }

  /** In the other forms, the driver does exactly what psql does. */
  const STRICTER = /^(sslmode=allow|sslrootcert=.*|PGSSLMODE=require|PGSSLROOTCERT=\$otherCa)$/;

  for (const [form, ...expected] of FORMS) {
    it(`is followed as by psql, or more strictly, with ${form || 'no settings'}`, async () => {
      for (const [i, place] of PLACES.entries()) {
        expect(outcomeOf(await connect(form, place)), place).to.equal(expected[i]);
        const [ours, theirs] = [expected[i], psql(form, place)].map((x) => STRICTNESS.indexOf(x));
        if (STRICTER.test(form)) expect(ours, `psql, ${place}`).to.be.at.least(theirs);
        else expect(ours, `psql, ${place}`).to.equal(theirs);
      }
    });
  }

  for (const form of ['sslmode=require&channel_binding=require', 'PGCHANNELBINDING=require']) {
    it(`gives no password to a server that does not prove itself, with ${form}`, async () => {
      for (const place of ['cleartext', 'hashed', 'trusted']) {
        const sent = [];
        const { password } = pg.Connection.prototype;
        pg.Connection.prototype.password = (text) => sent.push(text);
        const result = await connect(form, place).finally(() => {
          pg.Connection.prototype.password = password;
        });
        expect(result).to.include('channel_binding');
        expect([sent, psql(form, place)]).to.deep.equal([[], NO]);
      }
    });
  }

  it('verifies the certificate instead, on a pg that has no channel binding', async () => {
    class Client extends pg.Client {
      constructor(config) {
        super(config);
        delete this.enableChannelBinding;
      }
    }
    const form = 'sslmode=require&channel_binding=require';
    expect(await connect(form, 'optional', { Client })).to.include('TLS with the database failed');
    const trusting = `${form}&sslrootcert=$ca`;
    expect(await connect(trusting, 'optional', { Client })).to.equal(TLS);
    expect(await connect(trusting, 'cleartext', { Client })).to.include('channel_binding');
  });

  it('takes only the ways to sign in that require_auth allows', async () => {
    const places = ['optional', 'hashed', 'cleartext', 'trusted'];
    for (const [form, allowed] of [
      ['require_auth=scram-sha-256', ['optional']],
      ['PGREQUIREAUTH=md5,password', ['hashed', 'cleartext']],
      ['require_auth=none', ['trusted']],
      ['require_auth=!password,!md5', ['optional', 'trusted']],
      ['require_auth=!none', ['optional', 'hashed', 'cleartext']],
      ['require_auth=gss', []],
    ]) {
      for (const place of places) {
        const expected = allowed.includes(place) ? /^TLS$/ : /require_auth/;
        expect(await connect(form, place), `${form}, ${place}`).to.match(expected);
      }
    }
  });

  it("follows Prisma's settings, pg's, and a client certificate from anywhere", async () => {
    for (const [form, expected, place = 'optional', options] of [
      ['sslaccept=strict', NO],
      ['sslmode=require&sslaccept=strict', NO],
      ['sslmode=require&sslaccept=strict&sslcert=$ca', TLS],
      ['sslmode=require&sslcert=$otherCa', NO],
      ['sslcert=$otherCa&sslaccept=accept_invalid_certs', TLS],
      ['sslmode=require&sslidentity=$pfx&sslpassword=word', TLS, 'client'],
      ['PGSSLCERT=$cert&PGSSLKEY=$key', TLS, 'client'],
      ['PGSSLCERT=$cert&PGSSLKEY=$key&sslcertmode=disable', NO, 'client'],
      ['sslrootcert=system', NO],
      ['PGSSLROOTCERT=system', NO],
      ['PGSSLMODE=no-verify', TLS],
      ['ssl=false', PLAIN],
      ['ssl=0', PLAIN],
      ['ssl=require', TLS],
      ['ssl=require', NO, 'off'],
      ['ssl=no-verify', TLS],
      ['ssl=true', NO],
      ['ssl=true', NO, 'optional', { ssl: { rejectUnauthorized: false } }],
      ['ssl=true', TLS, 'optional', { ssl: { ca: readFileSync(files.ca) } }],
      ['', TLS, 'optional', { ssl: 'require' }],
      ['', PLAIN, 'optional', { ssl: 'false' }],
      ['PGSSLMODE=require', PLAIN, 'optional', { ssl: false }],
      ['', NO, 'optional', { ssl: true }],
      ['', NO, 'off', { ssl: { rejectUnauthorized: false } }],
      ['', NO, 'optional', { sslmode: 'verify-full' }],
      ['', NO, 'cleartext', { channel_binding: 'require' }],
      ['sslmode=require&sslnegotiation=direct', PLAIN, 'socket'],
    ]) {
      const title = `${form} ${JSON.stringify(options)}`;
      expect(outcomeOf(await connect(form, place, options)), title).to.equal(expected);
    }
  });

  it("keeps to pg's default for ssl, if the app has set one", async () => {
    onCleanUp(() => (pg.defaults.ssl = false));
    pg.defaults.ssl = true;
    expect(await connect('', 'optional')).to.include('TLS with the database failed');
  });

  it('warns, and uses TLS, when ssl is on in one place and off in the other', async () => {
    const seen = warnings();
    expect(await connect('ssl=no-verify', 'optional', { ssl: false })).to.equal(TLS);
    await eventually(() => expect(seen()).to.include('SESSION_DATABASE_TLS'));
  });

  it('keeps its authority under sslnegotiation=direct, which needs PostgreSQL 17', async function () {
    const [{ server_version_num }] = await queryOnce(secure.socketUrl, 'SHOW server_version_num');
    const form = 'sslmode=verify-full&sslnegotiation=direct&sslrootcert=';
    let given;
    class Client extends pg.Client {
      connect(callback) {
        given = this;
        return super.connect(callback);
      }
    }
    const result = await connect(`${form}$ca`, 'optional', { Client });
    expect([given.sslNegotiation, given.ssl.ca]).to.deep.equal(['direct', readFileSync(files.ca)]);
    expect(outcomeOf(result)).to.equal(server_version_num >= 170000 ? TLS : NO);
    expect(outcomeOf(await connect(`${form}$otherCa`, 'optional'))).to.equal(NO);
  });

  it('is refused at start-up, by name, for what cannot be followed', () => {
    for (const [form, name, options] of [
      ['gssencmode=require', 'gssencmode'],
      ['PGGSSENCMODE=require', 'PGGSSENCMODE'],
      ['sslcertmode=require', 'sslcertmode'],
      ['sslcrldir=/etc', 'sslcrldir'],
      ['ssl-mode=REQUIRED', 'ssl-mode'],
      ['channel_binding=yes', 'channel_binding'],
      ['channel_binding=require&sslmode=disable', 'channel_binding'],
      ['sslaccept=strict&sslmode=disable', 'sslaccept'],
      ['sslnegotiation=direct&sslmode=disable', 'sslnegotiation'],
      ['require_auth=scram', 'require_auth'],
      ['require_auth=md5,!none', 'require_auth'],
      ['ssl_min_protocol_version=1.2', 'ssl_min_protocol_version'],
      ['PGSSLMODE=required', 'PGSSLMODE'],
      ['PGSSLROOTCERT=nowhere.pem', 'PGSSLROOTCERT'],
      ['sslidentity=$pfx&sslpassword=hunter2', 'sslpassword'],
      ['ssl=hunter2', 'ssl'],
      ['', 'ssl', { ssl: 'Amazon RDS' }],
      ['', 'ssl', { ssl: () => {} }],
    ]) {
      const { url, env } = resolve(form, 'optional');
      const { code, message } = thrown(() => open({ url, ...options }, env));
      expect(code, form).to.equal('SESSION_CONFIG');
      expect(message).to.include(name).and.not.include('hunter2');
    }
    const { url } = resolve('requirepeer=postgres', 'socket');
    expect(thrown(() => open(url)).message).to.include('requirepeer');
  });

  it('takes the user, password and address from the options beside it', async () => {
    const { port } = secure;
    const user = 'optional';
    for (const [url, options] of [
      [`postgres://optional@localhost:${port}/postgres`, { password: 'secret' }],
      [`postgres://localhost:${port}/postgres`, { user, password: async () => 'secret' }],
      [`postgres://other:old@localhost:${port}/postgres`, { user, password: () => 'secret' }],
      [`postgres://optional:secret@localhost:${port}/postgres`, { user: '', password: undefined }],
      ['postgres://optional:secret@', { host: 'localhost', port, database: 'postgres' }],
      ['postgres://optional:secret@localhost', { port: `${port}`, database: 'postgres' }],
    ]) {
      const application_name = uniqueName();
      await open({ url: url.replace(/@$/, '@/'), application_name, ...options }).ready();
      expect(await connectionsOf(secure, application_name), url).to.deep.equal([
        { ssl: true, usename: user, datname: 'postgres' },
      ]);
    }
  });

  it('offers TLS again on each new connection', async () => {
    const name = uniqueName();
    const sessions = open({ url: resolve(`application_name=${name}`, 'off').url, max: 3 });
    await times(20, () => sessions.ready());
    await queryOnce(plain.socketUrl, 'ALTER SYSTEM SET ssl = on');
    await queryOnce(plain.socketUrl, 'SELECT pg_reload_conf()');
    await eventually(() => expect(psql('', 'off')).to.equal(TLS));
    await queryOnce(
      plain.socketUrl,
      'SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE application_name = $1',
      [name],
    );
    await eventually(async () => expect(await connectionsOf(plain, name)).to.have.length(0));
    await sessions.ready();
    expect((await connectionsOf(plain, name)).map(({ ssl }) => ssl)).to.deep.equal([true]);
  });
});
