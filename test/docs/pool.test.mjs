// The pool that the guards in the docs use, against servers with and without TLS.
import { expect } from 'chai';
import mysql from 'mysql2/promise';
import { makeCertificates } from '../support/certificates.mjs';
import { describeWith } from '../support/machine.mjs';
import { createProject } from '../support/project.mjs';
import { startMariaDb } from '../support/servers.mjs';
import { OWN_LOGIN } from './logins.mjs';
import { blocks, edit, filesOf, startSample } from './samples.mjs';

const PRINT_CIPHER = `import { db } from './database.mjs';
  const [[status]] = await db.query("SHOW STATUS LIKE 'Ssl_cipher'").finally(() => db.end());
  process.stdout.write(status.Value);`;

/** A server with TLS if it is given certificates. It takes plain text too. */
async function startServer(certificates) {
  const { ca, server: own } = certificates ?? {};
  const args = own ? [`--ssl-cert=${own.cert}`, `--ssl-key=${own.key}`] : [];
  const server = await startMariaDb(args);
  const admin = await mysql.createConnection({ uri: server.url, multipleStatements: true });
  return {
    ca,
    url: server.url.replace('127.0.0.1', 'localhost'),
    query: async (...args) => (await admin.query(...args))[0],
    stop: () => (admin.destroy(), server.kill()),
  };
}

describeWith(['mariadb'], 'the pool in the docs', () => {
  const files = filesOf('going-live');
  let certificates, secure, plain, misnamed, project;

  before(async function () {
    if (process.env.TEST_DATABASE_URL) this.skip();
    this.timeout(90_000);
    certificates = makeCertificates();
    secure = await startServer(certificates);
    plain = await startServer();
    misnamed = await startServer(makeCertificates('another.test'));
    project = createProject({ ...files, 'cipher.mjs': PRINT_CIPHER });
  });
  after(() => Promise.all([secure, plain, misnamed].map((server) => server?.stop())));

  const [socketQuery, tlsQuery] = blocks('going-live', 'dotenv')[0].match(/\?.*/g);
  const tlsUrl = (server, ca = server.ca) => server.url + edit(tlsQuery, '/etc/shop/ca.pem', ca);
  const connect = (DATABASE_URL, env) =>
    project.node(['cipher.mjs'], { env: { DATABASE_URL, ...env } });

  it('uses TLS, with the authority in the URL or one that Node trusts', async () => {
    const trusted = { NODE_EXTRA_CA_CERTS: secure.ca };
    for (const { stdout, stderr } of [
      await connect(tlsUrl(secure)),
      await connect(`${secure.url}?ssl-mode=REQUIRED`, trusted),
      await connect(secure.url, trusted),
    ]) {
      expect(stderr).to.equal('');
      expect(stdout).to.match(/AES|CHACHA/);
    }
  });

  it('refuses a server with no TLS, another authority or another name', async () => {
    const cases = [
      [`${plain.url}?ssl-mode=REQUIRED`, 'HANDSHAKE_NO_SSL_SUPPORT'],
      [`${plain.url}?socketPath=`, 'HANDSHAKE_NO_SSL_SUPPORT'],
      [`${secure.url}?ssl-mode=REQUIRED`, 'unable to verify'],
      [tlsUrl(secure, certificates.otherCa), 'unable to verify'],
      [tlsUrl(misnamed), "does not match certificate's altnames"],
    ];
    for (const [url, reason] of cases) expect((await connect(url)).stderr, url).to.include(reason);
  });

  it('needs no TLS on a Unix socket', async () => {
    const [{ path }] = await plain.query('SELECT @@socket AS path');
    const url = plain.url + edit(socketQuery, '/run/mysqld/mysqld.sock', path);
    expect(await connect(url)).to.deep.equal({ code: 0, stdout: '', stderr: '' });
  });

  it('serves both the guard and the session', async () => {
    const id = 'a'.repeat(32);
    await secure.query(
      `CREATE TABLE users AS SELECT 7 AS id, 'ada@shop.example' AS email, 1 AS active;
      CREATE TABLE ci_sessions (id varchar(128) PRIMARY KEY, ip_address varchar(45) NOT NULL,
        timestamp int unsigned NOT NULL DEFAULT 0, data blob NOT NULL);
      INSERT INTO ci_sessions VALUES (?, '127.0.0.1', UNIX_TIMESTAMP(), ?)`,
      [id, OWN_LOGIN.record(7)],
    );
    // The config names no database, so the session can only be read through the pool.
    const config = edit(
      edit(OWN_LOGIN.config, "'files'", "'database'"),
      /\/var.*?'/,
      "ci_sessions'",
    );
    const app = edit(files['koa-server.mjs'], 'ciSession()', 'ciSession({ database: db })');
    const site = await startSample('koa-server.mjs', {
      files: { ...files, 'koa-server.mjs': `import { db } from './database.mjs';\n${app}` },
      config,
      env: { DATABASE_URL: tlsUrl(secure) },
    });
    await site.request
      .get('/account')
      .set('Cookie', `ci_session=${id}`)
      .expect('Signed in as ada@shop.example');
  });
});
