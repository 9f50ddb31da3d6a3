// A trigger records the server's own Ssl_cipher for the connection that stores each session.
import { readFileSync } from 'node:fs';
import { inspect } from 'node:util';
import { expect } from 'chai';
import mysql from 'mysql2/promise';
import { createTableSql } from '../../dist/drivers/database/choose.js';
import { makeCertificates } from '../support/certificates.mjs';
import { describeWith } from '../support/machine.mjs';
import { startRelay } from '../support/relay.mjs';
import { eventually, startMariaDb } from '../support/servers.mjs';
import {
  middleware,
  rejection,
  signInTo,
  startSite,
  thrown,
  times,
  warnings,
} from '../support/site.mjs';

/** A server with TLS if it is given certificates. `ciphers()` takes what has been recorded. */
async function startRecordingServer(certificates) {
  const { ca, server: own } = certificates ?? {};
  const args = own ? [`--ssl-ca=${ca}`, `--ssl-cert=${own.cert}`, `--ssl-key=${own.key}`] : [];
  const server = await startMariaDb(args);
  const admin = await mysql.createConnection({ uri: server.url, multipleStatements: true });
  await admin.query(`${createTableSql({ sess_table_name: 'ci_sessions', sess_max_size: 65535 })}
    CREATE TABLE ciphers (cipher text);
    CREATE TRIGGER record AFTER INSERT ON ci_sessions FOR EACH ROW INSERT INTO ciphers
      SELECT variable_value FROM information_schema.session_status WHERE variable_name='Ssl_cipher';
    CREATE USER certified@localhost REQUIRE X509; GRANT ALL ON sessions.* TO certified@localhost`);
  return {
    port: Number(new URL(server.url).port),
    url: server.url.replace('127.0.0.1', 'localhost'),
    ciphers: async () =>
      (await admin.query('DELETE FROM ciphers RETURNING cipher'))[0].map((row) => row.cipher),
    stop: () => (admin.destroy(), server.kill()),
  };
}

describeWith(['mariadb'], 'TLS to the database', () => {
  let files, secure, plain, misnamed;

  before(async function () {
    if (process.env.TEST_DATABASE_URL) this.skip();
    this.timeout(90_000);
    files = makeCertificates();
    const others = makeCertificates('another.test');
    secure = await startRecordingServer(files);
    plain = await startRecordingServer();
    misnamed = { ...(await startRecordingServer(others)), ca: others.ca };
  });
  after(() => Promise.all([secure, plain, misnamed].map((server) => server?.stop())));

  const urlOf = (server, query) =>
    `${server.url}?${query.replace('$CA', server.ca ?? files.ca).replace('$OTHER', files.otherCa)}`;
  const settings = (database) => ({ sess_driver: 'database', database });
  const refusal = async (database) => rejection(middleware(settings(database)).ready());

  async function cipherOf(database, server = secure) {
    const browser = await signInTo(startSite(settings(database)));
    expect(await browser.get('user')).to.equal(7);
    return (await server.ciphers()).at(-1);
  }

  it('refuses a password function at start-up, since mysql2 would never call it', () => {
    const database = { url: secure.url, password: () => 'secret' };
    expect(thrown(() => middleware(settings(database))).message).to.include('authPlugins');
  });

  for (const query of [
    'ssl-mode=REQUIRED',
    'sslMode=Required',
    'SSL_MODE=required',
    'sslmode=require',
    'ssl=required',
    'sslaccept=accept_invalid_certs',
    'sslaccept=accept_invalid_certs&sslcert=$OTHER',
    'useSSL=true',
    'useSSL=true&requireSSL=false&verifyServerCertificate=false',
    'requireSSL=true',
    'tls=skip-verify',
    'ssl=true&trustServerCertificate=true',
    'tls-version=TLSv1.2,TLSv1.3',
  ]) {
    it(`encrypts without verifying under ${query}, and refuses plain text`, async () => {
      expect(await cipherOf(urlOf(secure, query))).to.match(/AES|CHACHA/);
      expect((await refusal(urlOf(plain, query))).message).to.include('the server offers none');
    });
  }

  for (const query of [
    'ssl-mode=VERIFY_CA&ssl-ca=$CA',
    'sslmode=verify-ca&sslrootcert=$CA',
    'sslmode=require&sslrootcert=$CA',
    'ssl_ca=$CA',
    'sslcert=$CA',
    'useSSL=true&verifyServerCertificate=true&serverSslCert=$CA',
  ]) {
    it(`verifies the authority and not the name under ${query}`, async () => {
      expect(await cipherOf(urlOf(misnamed, query), misnamed)).to.match(/AES|CHACHA/);
      const { message } = await refusal(urlOf(secure, query.replace('$CA', '$OTHER')));
      expect(message).to.include('TLS with the database failed').and.include('ssl-ca');
    });
  }

  for (const query of [
    'ssl-mode=VERIFY_IDENTITY',
    'sslmode=verify-full',
    'SslMode=VerifyFull',
    'sslaccept=strict',
    'ssl=true',
    'tls=true',
    'ssl_verify_cert=true&ssl_verify_identity=true',
  ]) {
    it(`verifies the authority and the name under ${query}`, async () => {
      const trusting = `${query}&ssl-ca=$CA`;
      expect(await cipherOf(urlOf(secure, trusting))).to.match(/AES|CHACHA/);
      expect((await refusal(urlOf(misnamed, trusting))).message).to.include('another.test');
      expect((await refusal(urlOf(secure, query))).message).to.include('self-signed');
      const byAddress = urlOf(secure, trusting).replace('localhost', '127.0.0.1');
      expect(thrown(() => middleware(settings(byAddress))).message).to.include('IP address');
    });
  }

  for (const query of ['ssl-mode=PREFERRED', 'sslmode=prefer', 'tls=preferred']) {
    it(`encrypts where the server can under ${query}`, async () => {
      expect(await cipherOf(urlOf(secure, query))).to.match(/AES|CHACHA/);
      expect(await cipherOf(urlOf(plain, query), plain)).to.equal('');
    });
  }

  it('serves a first burst under PREFERRED from a server without TLS', async () => {
    const database = { url: urlOf(plain, 'ssl-mode=PREFERRED'), connectionLimit: 3 };
    const { sessions } = await startSite(settings(database));
    await times(40, () => sessions.issue({ text: 'x'.repeat(5000) }));
    expect(await plain.ciphers()).to.deep.equal(Array(40).fill(''));
  });

  it('encrypts under PREFERRED once the server is replaced by one with TLS', async () => {
    const relay = await startRelay(plain.port);
    const site = await startSite(
      settings(`mysql://root@127.0.0.1:${relay.port}/sessions?ssl-mode=PREFERRED`),
    );
    await site.signIn();
    expect(await plain.ciphers()).to.deep.equal(['']);
    relay.target = secure.port;
    relay.forget();
    await eventually(() => site.signIn(), 2);
    expect((await secure.ciphers())[0]).to.match(/AES|CHACHA/);
  });

  it('encrypts again after a reset of its idle connections', async () => {
    const relay = await startRelay(secure.port);
    const url = `mysql://root@127.0.0.1:${relay.port}/sessions?ssl-mode=REQUIRED`;
    const site = await startSite(settings(url));
    const browser = await site.signIn();
    relay.forget();
    expect(await browser.get('user')).to.equal(7);
    relay.forget();
    await site.signIn();
    expect((await secure.ciphers()).at(-1)).to.match(/AES|CHACHA/);
  });

  it('stays in plain text when it is turned off, or not mentioned', async () => {
    for (const query of ['', 'ssl-mode=DISABLED', 'sslmode=disable', 'useSSL=false', 'ssl=false']) {
      expect(await cipherOf(urlOf(secure, query)), query).to.equal('');
    }
    expect(await cipherOf({ url: secure.url, ssl: undefined, sslMode: '' })).to.equal('');
  });

  it('follows the same settings among options', async () => {
    const address = { host: 'localhost', port: secure.port, user: 'root', database: 'sessions' };
    const ca = readFileSync(files.ca, 'utf8');
    for (const options of [
      { sslMode: 'REQUIRED' },
      { 'ssl-mode': 'VERIFY_IDENTITY', 'ssl-ca': files.ca },
      { ssl: true, sslCa: ca },
      { useSSL: true },
      { tls: { ca } },
      { ssl: { ca } },
    ]) {
      expect(await cipherOf({ ...address, ...options })).to.match(/AES|CHACHA/);
    }
  });

  it('presents a client certificate, and keeps to the ciphers that are named', async () => {
    const url = urlOf(secure, 'ssl-mode=REQUIRED').replace('root', 'certified');
    expect((await refusal(url)).message).to.include('ER_ACCESS_DENIED');
    const cipher = 'ECDHE-ECDSA-AES128-GCM-SHA256';
    const client = `sslcert=${files.client.cert}&sslkey=${files.client.key}`;
    const limits = `tls-version=TLSv1.2&ssl-cipher=${cipher}`;
    expect(await cipherOf(`${url}&${client}&${limits}`)).to.equal(cipher);
  });

  it('takes the strictest of settings that disagree, and warns if one turns TLS off', async () => {
    const warned = warnings();
    const ssl = { ca: readFileSync(files.otherCa) };
    const { message } = await refusal({ url: urlOf(secure, 'ssl-mode=REQUIRED'), ssl });
    expect(message).to.include('self-signed');
    expect(warned()).to.deep.equal([]);
    expect(await cipherOf({ url: urlOf(secure, 'ssl-mode=REQUIRED'), ssl: false })).to.match(/AES/);
    expect(warned()).to.deep.equal(['SESSION_DATABASE_TLS']);
  });

  it('refuses by name what it cannot follow, and repeats no value', () => {
    for (const query of [
      'ssl-mode=hunter2',
      'sslaccept=hunter2',
      'useSSL=hunter2',
      'tls=hunter2',
      'ssl={"passphrase":hunter2}',
      'ssl',
      'ssl-capath=/hunter2',
      'ssl-ca=/hunter2',
      `ssl-key=${files.client.key}`,
      'tls-version=hunter2',
      'trustCertificateKeyStorePassword=hunter2',
    ]) {
      const url = urlOf(secure, query).replace('root', 'root:hunter2');
      const error = thrown(() => middleware(settings(url)));
      expect(error.code).to.equal('SESSION_CONFIG');
      expect(error.message).to.include(query.split('=')[0]);
      expect(inspect(error)).to.not.include('hunter2');
    }
  });
});
